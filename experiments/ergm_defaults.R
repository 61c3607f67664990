# Fit one study with ergm at its defaults, for experiments/studies.py to time.
# Arguments: the files' stem, the formula, whether ties are directed, a seed, and any covariates.
suppressMessages(library(ergm))
arguments <- commandArgs(trailingOnly = TRUE)
path <- function(part) paste0(arguments[1], "_", part, ".csv")
ties <- network(
  read.csv(path("edges"))[, 1:2],
  vertices = read.csv(path("nodes")),
  directed = as.logical(arguments[3])
)
for (name in arguments[-(1:4)]) {
  ties %n% name <- unname(as.matrix(read.csv(path(name), header = FALSE)))
}
set.seed(as.integer(arguments[4]))
print(coef(ergm(as.formula(paste("ties ~", arguments[2])))))
