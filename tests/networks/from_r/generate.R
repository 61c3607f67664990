# Draws networks and formulas, and writes what ergm, ergm.multi and tergm count for each:
#   Rscript generate.R [seed] [formulas] [folder]
# The stored files are from the defaults, with ergm 4.12, ergm.multi 0.3 and tergm 4.2.
suppressMessages({library(ergm); library(ergm.multi); library(tergm); library(networkLite)})
given <- c(commandArgs(TRUE), NA, NA, NA)
set.seed(if (is.na(given[1])) 1 else as.integer(given[1]))
count <- if (is.na(given[2])) 500 else as.integer(given[2])
if (!is.na(given[3])) setwd(given[3])
icuSetCollate(locale = "en_US")
options(ergm.term = list(cache.sp = FALSE))

one <- function(...) sample(c(...), 1)
covering <- function(values, n) sample(c(values, sample(values, n - length(values), TRUE)))

# Data --------------------------------------------------------------------------------------------

draw_nodes <- function(n, shift) data.frame(
  id = paste0("n", 1:n),
  g = covering(c("a", "B", "c"), n),
  s = covering(c("<18", "18-30", "NA", "\u00c9vry"), n),
  rare = sample(c("u", "v", "w"), n, TRUE, c(0.15, 0.7, 0.15)),
  k = covering(c(2L, 7L, 10L), n),
  b = covering(c(TRUE, FALSE), n),
  f = factor(covering(c("low", "mid", "high"), n), c("none", "low", "mid", "high")),
  x = round(runif(n, 1, 5), 1) + shift,
  y = sample(c(10, 100, 1000), n, TRUE)
)

draw_network <- function(kind, n, shift = 0) {
  first <- if (kind == "two_mode") n %/% 2 + 1 else FALSE
  net <- network.initialize(n, directed = kind == "directed", bipartite = first)
  ties <- matrix(runif(n * n) < 0.55, n) & !diag(n)
  if (kind != "directed") ties <- ties & upper.tri(ties)
  if (first) ties <- ties & row(ties) <= first & col(ties) > first
  net <- add.edges(net, row(ties)[ties], col(ties)[ties])
  nodes <- draw_nodes(n, shift)
  network.vertex.names(net) <- nodes$id
  for (name in names(nodes)[-1]) set.vertex.attribute(net, name, as.list(nodes[[name]]))
  values <- matrix(round(rnorm(n * n), 1), n)
  net %n% "sym" <- if (first) values[1:first, -(1:first)] else values + t(values)
  net %n% "d" <- if (kind == "directed") values else net %n% "sym"
  net %n% "nodes" <- nodes
  net
}

draw_list <- function(kind, sizes) lapply(seq_along(sizes), function(place) {
  net <- draw_network(kind, sizes[place], 2 * place)
  net %n% "w" <- c(3, 1, 4, 8, 6)[place]
  net %n% "z" <- c(2, 7, 1, 3, 3)[place]
  net %n% "town" <- c("Ulm", "bonn", "Ulm", "Aue", "bonn")[place]
  net %n% "size" <- ordered(c("s", "l", "m", "l", "s"), c("s", "m", "l"))[place]
  net
})

# Each is stored as statnet's objects, as networkLite's, and as data frames of ties and nodes.
stored <- function(data, part = NULL) {
  nets <- if (is.null(part)) list(data) else data
  labels <- c("spring", "autumn", "winter", "later", "end")[seq_along(nets)]
  tables <- function(of) do.call(rbind, lapply(sample(seq_along(nets)), function(place) {
    rows <- of(nets[[place]])
    if (!is.null(part)) rows[[part]] <- factor(labels[place], labels)
    rows
  }))
  ties <- tables(function(net) {
    ends <- as.edgelist(net)
    data.frame(lender = paste0("n", ends[, 1]), borrower = factor(paste0("n", ends[, 2])))
  })
  nodes <- tables(function(net) net %n% "nodes")
  if (is.null(part)) nodes <- data.frame(nodes[-1], row.names = nodes$id)
  nets <- lapply(nets, delete.network.attribute, "nodes")
  unlisted <- function(x) if (is.null(part)) x[[1]] else x
  list(network = unlisted(nets), lite = unlisted(lapply(nets, as.networkLite)),
       ties = ties[sample(nrow(ties)), ], nodes = nodes)
}

kinds <- c("undirected", "directed", "two_mode")
data <- list()
for (kind in kinds) {
  data[[paste0("one_", kind)]] <- stored(draw_network(kind, 14))
  data[[paste0("several_", kind)]] <- stored(draw_list(kind, c(10, 12, 9, 11, 10)), "room")
  data[[paste0("panel_", kind)]] <- stored(draw_list(kind, rep(10, 5)), "wave")
}

# Formulas ----------------------------------------------------------------------------------------

number <- function() one(
  "'x'", "'k'", "~b", "~log(x)", "~x - mean(x)", "~scale(x)", "~(x - median(x))^2", "~x / sd(x)",
  "~floor(log(y, 10))", "~x / max(x)", "~y / 100000", "~ifelse(b, x, -k)", "~pmin(x, mean(x))",
  "~as.numeric(f)", "~k %% 3", "~round(x / 3, 1)", "~x * (g == 'a')", "~-x^2 + 1L"
)
numbers <- function() one(number(), number(), number(), "c('x', 'k')", "~poly(x, 2)")
category <- function() one(
  "'g'", "'g'", "'s'", "'k'", "'b'", "'f'", "'f'", "'rare'", "~g", "c('b', 'g')", "c('f', 'b')",
  "~x > median(x)", "~cut(x, 3)", "~cut(k, c(0, 2, 8, Inf))", "~g %in% c('a', 'c')", "~f == 'mid'",
  "~k / 3", "~ifelse(x >= mean(x), 'old', 'young')", "~relevel(factor(g), 'c')",
  "~factor(k, levels = c(10, 2, 7))"
)
choice <- function() one(
  "TRUE", "NULL", "1", "2", "-1", "-2", "2:1", "c(1, 3)", "-(1:2)", "c(TRUE, FALSE)", "LARGEST",
  "-LARGEST", "SMALLEST", "-SMALLEST", "LARGEST(2)"
)
maybe <- function(name, value, chance = 0.5) if (runif(1) < chance) paste0(name, " = ", value)
call <- function(name, ...) paste0(name, "(", paste(c(...), collapse = ", "), ")")
levels_ <- function() maybe("levels", choice())
by <- function(name = "by") if (runif(1) < 0.7) c(maybe(name, category(), 1), levels_())
diff_ <- function() maybe("diff", "TRUE", 0.4)
decay <- function() c(one("0", "0.25", "log(2)"), "fixed = TRUE")
side <- function(kind) switch(kind, undirected = "", directed = one("i", "o"), one("b1", "b2"))
type <- function(kind) if (kind == "directed") maybe("type", one("'ITP'", "'RTP'", "'OSP'", "'ISP'"))

independent <- function(kind) {
  stem <- switch(kind, undirected = "node", directed = one("node", "nodei", "nodeo"), one("node", "b1", "b2"))
  switch(sample(11, 1),
    call(paste0(stem, "cov"), numbers()),
    call(paste0(stem, "cov"), numbers()),
    call(paste0(stem, "factor"), category(), one(list(levels_()), list(maybe("base", one("0", "2", "1:2"))))[[1]]),
    call(paste0(stem, "factor"), category(), levels_()),
    call("nodematch", category(), diff_(), levels_()),
    call("nodemix", category(), maybe(if (kind == "two_mode") one("b1levels", "b2levels") else "levels", choice()),
         maybe("levels2", one("TRUE", "1", "-2", "2:3"))),
    call("mm", one(category(), "g ~ f", "b ~ .", ". ~ k", "(x > mean(x)) ~ g"), maybe("levels", choice(), 0.2),
         maybe("levels2", one("TRUE", "1", "-2"))),
    call("absdiff", number(), maybe("pow", one("2", "0.5"))),
    call("absdiffcat", one("'k'", "'y'", "~round(x - mean(x))"), maybe("levels", one("1", "-1", "1:2"))),
    call("diff", number(), maybe("pow", one("0", "2")), maybe("dir", one("'h-t'", "'tail-head'")),
         maybe("sign.action", one("'abs'", "'posonly'", "'negonly'"))),
    one("edges", "edgecov('d')", "dyadcov('sym')")
  )
}

dependent <- function(kind) {
  own <- side(kind)
  shared <- list(
    call(paste0(if (own == "") "k" else own, "star"), one("2", "1:3"), if (kind != "two_mode") by("attr")),
    call(paste0(own, "degree"), one("0:2", "c(1, 3)"), by()),
    call(paste0(own, "degrange"), one("2", "0:1"), maybe("to", "4"), by()),
    call(paste0("gw", own, "degree"), decay(), by("attr")),
    one("isolates", "twopath", "cycle(4)")
  )
  one_mode <- list(
    call("triangle", if (runif(1) < 0.8) c(category(), diff_(), levels_())),
    call(one("transitiveties", "cyclicalties"), by("attr")),
    call(paste0(own, "degree"), "0:2", category(), "homophily = TRUE", levels_()),
    call(one("esp", "dsp", "nsp"), "1:2", type(kind)),
    call(one("gwesp", "gwdsp", "gwnsp"), decay(), type(kind)),
    one(paste0(own, "degree1.5"), "cycle(3)")
  )
  sample(c(shared, switch(kind,
    undirected = c(one_mode, call("concurrent", by()), one("threetrail", "altkstar(2, fixed = TRUE)"),
                   call("sociality", maybe("nodes", one("2:4", "-(1:9)")))),
    directed = c(one_mode, call("mutual", maybe(one("same", "by"), category(), 1), diff_(), levels_()),
                 call(one("asymmetric", "ttriple", "ctriple"), category(), diff_(), levels_()),
                 one("mutual", "transitive", "m2star", "sender", "receiver(nodes = 2:3)")),
    c(call(paste0(own, "nodematch"), category(), diff_(), levels_()), call(paste0(own, "concurrent"), by()),
      call(paste0(own, "dsp"), "1:2"), call(paste0("gw", own, "dsp"), decay()),
      call(paste0(own, "sociality"), maybe("nodes", "2:3")))
  )), 1)[[1]]
}

term <- function(kind) switch(sample(4, 1, prob = c(10, 8, 1, 1)),
  independent(kind),
  dependent(kind),
  paste0(independent(kind), one(":", "*"), independent(kind)),
  call("F", paste0("~", one(independent(kind), dependent(kind))),
       one("~nodematch('g')", "~!nodematch('b')", "~nodecov(~x - mean(x)) > 0.01", "~absdiff('k') <= 3"))
)

linear_model <- function(design) one(
  "~w", "~log(w) + z", "~0 + w", "~w * z", "~(w + z):town", "~(w + z + town)^2", "~town / w", "~w * z - w",
  "~town", "~town - 1", "~0 + w:town", "~z:w + w", "~size", "~ordered(z)", "~0 + size", "~factor(z)", "~I(w > 3) * z",
  "~(w > 3)", "~cut(w, 2)", "~poly(w, 2)", "~I(w - mean(w))", "~scale(z)", "~w^2", "~w %in% town",
  "~-1 + w + town + I(z > 2)", "~w:z + w:town", "~relevel(factor(town), 'Ulm')",
  if (design == "panel") c("~.Time", "~.TimeID + I(.Time^2)", "~factor(.Time)", "~0 + .TimeDelta") else c("~log(n)", "~.NetworkID")
)
subset_ <- function(design) one(
  "2", "2:4", "-1", "c(TRUE, FALSE)", "~w > 2", "~town != 'Aue'", "~z >= median(z)", "~size == 'l'",
  if (design == "panel") "~.Time > 1" else "~n > 9"
)

formula_of <- function(design, kind, form) {
  if (design == "one" || runif(1) < 0.1) return(term(kind))
  operator <- if (design == "several") "N" else one("Form", "Persist", "Diss", "Cross", "Change")
  has_model <- form != "frames" && runif(1) < 0.4
  call(operator, paste0("~", if (has_model) one("edges", term(kind)) else term(kind)),
       if (has_model) linear_model(design), if (form != "frames") maybe("subset", subset_(design), 0.3),
       if (form != "frames") maybe("weights", "~w < 8", 0.05))
}

# Values ------------------------------------------------------------------------------------------

joined <- Map(function(name, own) switch(sub("_.*", "", name),
  one = own$network, several = Networks(own$network), panel = NetSeries(own$network)), names(data), data)
for (net in joined) summary(net ~ edges)  # loads what each process would
lines <- character()
while (length(lines) < count) {
  design <- one("one", "one", "several", "panel")
  kind <- one(kinds)
  form <- one("network", "network", "lite", if (kind != "two_mode") "frames")
  text <- formula_of(design, kind, form)
  # Frames hold no tie covariate, and their rooms are in no order.
  if (form == "frames" && (grepl("(edge|dyad)cov", text) || (design == "several" && grepl("rare", text)))) next
  net <- joined[[paste(design, kind, sep = "_")]]
  # In a process of its own, since ergm corrupts its memory on a few formulas.
  job <- parallel::mcparallel(suppressMessages(suppressWarnings(summary(as.formula(paste("net ~", text))))))
  values <- parallel::mccollect(job)[[1]]
  if (!is.numeric(values) || !length(values) %in% 1:40 || !all(is.finite(values))) next
  lines <- c(lines, paste(design, kind, form, text, paste(names(values), collapse = ";"),
                          paste(signif(values, 7), collapse = ";"), sep = "\t"))
}
for (name in names(data)) saveRDS(data[[name]], paste0(name, ".rds"), compress = "xz")
writeLines(lines, file <- xzfile("counted.tsv.xz"))
close(file)
