# Writes the files in this folder. Run it here, with R 4.5 or later and the package ergm.
library(ergm)

pupils <- network.initialize(5, directed = TRUE)
network.vertex.names(pupils) <- c("Ann", "Bo", "Cy", "Zo\u00eb", "Eve")
pupils %v% "age" <- c(7, 9, 8, 8, NA)
pupils %v% "is_new" <- c(TRUE, FALSE, FALSE, TRUE, FALSE)
add.edges(pupils, c(1, 2, 2, 3, 5), c(2, 1, 3, 4, 1))
pupils %e% "hours" <- c(1, 4, 2, 5, 9)
delete.edges(pupils, 5)
pupils[4, 1] <- NA
pupils %n% "distance" <- abs(outer(1:5, 1:5, "-"))
pupils %n% "floor" <- 2

for (kind in c("gzip", "bzip2", "xz", "zstd")) {
  saveRDS(pupils, paste0(kind, ".rds"), compress = kind)
  if (kind != "zstd") save(pupils, file = paste0(kind, ".RData"), compress = kind)
}
saveRDS(pupils, "plain.rds", compress = FALSE)
saveRDS(pupils, "ascii.rds", ascii = TRUE)
save(pupils, file = "ascii.rda", ascii = TRUE)
save(pupils, file = "version_2.rda", version = 2)

attended <- matrix(c(1, 0, 1, 1, 0, 1), 2, dimnames = list(c("Ann", "Bo"), c("x", "y", "z")))
two_mode <- network(attended, bipartite = 2, directed = FALSE)
ties <- data.frame(from = factor(c("Ann", "Bo")), to = factor(c("Bo", "Cy")))
nodes <- data.frame(id = c("Cy", "Bo", "Ann", "Di"), sex = factor(c("m", "m", "f", NA)), age = 4:1)
square <- matrix(c(0, 1, NA, 1, 0, 0, NA, 0, 0), 3, dimnames = list(1:3 * 10, 1:3 * 10))
listed <- as.edgelist(network(matrix(c(0, 0, 0, 1, 0, 0, 0, 0, 0), 3)))
path <- function(n) network(1 * (abs(outer(1:n, 1:n, "-")) == 1), directed = FALSE)
classes <- list(red = path(3), blue = path(4))
classes$red %n% "floor" <- 1
classes$blue %n% "floor" <- 3
waves <- list(as.matrix(path(3)), 1 - diag(3), 0 * diag(3))
layers <- simplify2array(waves)
code <- function() file.create("evaluated")
call <- quote(file.create("evaluated"))
save(pupils, two_mode, attended, ties, nodes, square, listed, classes, waves, layers, code,
     call, file = "study.RData")
saveRDS(code, "code.rds")

# What ergm counts, for terms whose definitions are easy to mistake.
set.seed(1)
decorated <- function(directed, bipartite = FALSE) {
  x <- network(9, directed = directed, bipartite = bipartite, density = 0.4)
  n <- network.size(x)
  x %v% "g" <- rep(c("a", "b", "c", "a"), length.out = n)
  x %v% "x" <- round(runif(n), 2)
  d <- matrix(round(runif(n * n), 2), n)
  x %n% "d" <- d + t(d)
  x
}
networks <- list(undirected = decorated(FALSE), directed = decorated(TRUE), two_mode = decorated(FALSE, 4))
terms <- list(
  undirected = c(
    "dyadcov('d')", "gwnsp(0.3, fixed=TRUE)", "degree(2:3, by='g', homophily=TRUE)",
    "triangle('g', diff=TRUE)", "kstar(2:3, 'g')", "concurrent(by='g')", "mm(g~.)",
    "degrange(2, 4, by='g')", "nodefactor('g', levels=-SMALLEST)", "nodematch(~x > 0.5)",
    "F(~kstar(2), ~!nodematch('g'))", "absdiffcat(~round(3 * x))"
  ),
  directed = c(
    "dyadcov('d')", "transitive", "ttriple('g')", "ctriple('g', diff=TRUE)", "istar(2, 'g')",
    "odegree(2:3, by='g')", "gwidegree(0.4, fixed=TRUE, attr='g')", "asymmetric('g', diff=TRUE)",
    "mutual(by='g')", "mutual(same='g', diff=TRUE)", "nsp(0:2)", "dnsp(1, type='ISP')", "mm('g')",
    "transitiveties('g')", "F(~mutual + gwesp(0.2, fixed=TRUE), ~nodematch('g'))"
  ),
  two_mode = c(
    "b1nodematch('g')", "b2nodematch('g', diff=TRUE)", "b2sociality",
    "b1degree(1:2, by='g')", "gwb2degree(0.4, fixed=TRUE, attr='g')", "b1concurrent"
  )
)
counted <- do.call(rbind, lapply(names(terms), function(kind) {
  do.call(rbind, lapply(terms[[kind]], function(term) {
    values <- summary(as.formula(paste("networks[[kind]] ~", term)))
    data.frame(network = kind, term = term, name = names(values), value = values)
  }))
}))
saveRDS(networks, "networks.rds")
write.csv(counted, "counted.csv", row.names = FALSE)
