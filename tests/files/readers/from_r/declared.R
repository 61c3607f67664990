# Writes declared.RData: objects that declare more than their text would show. Run it here.
suppressMessages({library(ergm); library(networkLite)})
arcs <- function(n, ...) { ends <- matrix(c(...), 2); add.edges(network.initialize(n), ends[1, ], ends[2, ]) }
plain <- arcs(5, 1,2, 2,3, 3,4, 1,3)
plain %v% "room" <- c(1, 1, 1, 1, 2)
plain %v% "region" <- c("EU", "NA", "NA", "EU", "AS")
storing <- function(name, value) { x <- plain; x %ergmlhs% name <- value; x }

in_rooms <- storing("constraints", ~blockdiag("room"))
bounded <- storing("constraints", ~bd(maxout = 2) + bd(maxin = c(2, 2, 2, 1, 1)))
fixed_edges <- storing("constraints", ~edges)
sampled <- storing("obs.constraints", ~egocentric("room"))
looped <- plain
looped %n% "loops" <- TRUE
with_other <- plain
other <- arcs(5, 1,2, 3,4, 5,1)
other %e% "hours" <- c(3, 4, 9)
with_other %n% "other" <- other
simulated <- simulate(plain ~ edges, coef = -1, nsim = 2, seed = 1)
two_ties <- as.edgelist(arcs(3, 1,2, 2,3))
shrinking <- list(plain, arcs(4, 1,2, 2,3))
years <- list("2000" = plain, "2003" = other, "2010" = plain)

read <- function(text) read.csv(text = text, row.names = 1)
numbered <- read("id,11,12,13,14\n12,0,0,1,0\n11,0,0,0,1\n13,0,0,0,0\n14,0,0,0,0")
picked <- data.frame(a = c(0, 0, 0, 0), b = c(0, 0, 0, 0), c = c(1, 0, 0, 0), d = c(0, 0, 1, 0))[-2, -2]
trade <- data.frame(seller = c("ZA", "XX", "NA", "BW"), buyer = c("NA", "XX", "BW", "ZW"))[-2, ]
star <- data.frame(from = c(1, 1), to = c(2, 3))
ranked <- read("id,rank,age\n3,1,50\n1,2,20\n2,3,30")
two_ids <- read("id,pupil_id,age\n3,1,50\n1,2,20\n2,3,30")
typed <- data.frame(id = 1:3, version = c("1.1", "1.10", "1.10"), grade = factor(c(10, 7, 8)),
                    born = as.Date("1970-01-11") + 0:2)
ends <- data.frame(from = c(1, 1, 2, 1, 2, 3), to = c(2, 2, 3, 2, 3, 1))
wave <- rep(1:3, 1:3)
seasons <- cbind(ends, wave = factor(c("spring", "autumn", "winter"), c("spring", "autumn", "winter"))[wave])
alphabetical <- cbind(ends, wave = factor(c("pre", "mid", "post"))[wave])
dated <- cbind(ends, wave = as.Date("2021-01-05") + c(0, 7, 35)[wave])
often <- c("never", "sometimes", "always")
items <- data.frame(falling = ordered(c(1, 2, 3, 3, 1, 2), 3:1), worded = factor(often[c(2, 1, 3, 3, 1, 2)], often),
                    agreed = factor(c("no", "yes", "no", "yes", "yes", "no"), c("yes", "no")),
                    pain = factor(c("present", "absent")[c(1, 2, 2, 1, 1, 1)]))[6:1, ]

save(in_rooms, bounded, fixed_edges, sampled, looped, with_other, two_ties, shrinking, years, numbered,
     picked, trade, star, ranked, two_ids, typed, seasons, alphabetical, dated, items,
     file = "declared.RData", compress = "xz")
saveRDS(simulated, "simulated.rds", compress = "xz")
print(summary(with_other ~ nodematch("region") + edgecov("other") + edgecov("other", "hours")))
print(sapply(simulated, network.edgecount))
print(coef(suppressMessages(ergm(in_rooms ~ edges))))
