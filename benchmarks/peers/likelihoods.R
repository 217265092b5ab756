# CPU microseconds for one replicate of the studies in benchmarks/likelihoods.py in SimDesign, as
# JSON. Fixed costs, such as loading, are left out.
suppressMessages({library(SimDesign); library(AER); library(fGarch)})
set.seed(1)

draws <- list(
  tobit = function() {
    X <- rnorm(500); A <- rbinom(500, 1, 0.5)
    list(X = X, A = A, Y = pmax(0.3 * X + 0.5 * A + rnorm(500), 0))
  },
  garch = function() {
    Y <- rnorm(1000); v <- 1; last <- 0
    for (t in 1:1000) { v <- 0.1 + 0.15 * last^2 + 0.75 * v; last <- Y[t] <- sqrt(v) * Y[t] }
    list(Y = Y)
  })

# Each returns the estimate and its standard error.
fits <- list(
  tobit = function(d) { fit <- tobit(Y ~ X + A, data = d); c(coef(fit)["A"], sqrt(vcov(fit)["A", "A"])) },
  garch = function(d) {
    garchFit(~ garch(1, 1), d$Y, include.mean = FALSE, trace = FALSE)@fit$matcoef["alpha1", 1:2]
  })

seconds <- function(study, count) sum(system.time(
  runSimulation(createDesign(n = 1), count, save = FALSE, verbose = FALSE, progress = FALSE,
    generate = function(condition, fixed_objects) list2DF(draws[[study]]()),
    analyse = function(condition, dat, fixed_objects) setNames(fits[[study]](dat), c("b", "se")),
    summarise = function(condition, results, fixed_objects) colMeans(as.matrix(results))))[1:2])

counts <- c(tobit = 300, garch = 40)
cat(jsonlite::toJSON(lapply(setNames(nm = names(counts)), function(study) {
  count <- counts[[study]]
  seconds(study, 3)
  1e6 * (min(seconds(study, count + 3), seconds(study, count + 3)) - seconds(study, 3)) / count
})))
