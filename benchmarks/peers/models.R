# CPU microseconds for one replicate of each study in benchmarks/models.py, as JSON: in SimDesign
# with R's usual function, and in the leanest plain R. Fixed costs, such as loading, are left out.
suppressMessages({library(SimDesign); library(survival); library(lmerTest)})
set.seed(1)
arm <- rep(0:1, 30)
site <- rep(1:30, each = 20)

draws <- list(
  t_test = function() list(G = arm, Y = 0.5 * arm + rnorm(60)),
  poisson = function() {
    X <- rnorm(500); A <- rbinom(500, 1, 0.5)
    list(X = X, A = A, Y = rpois(500, exp(0.3 * X + 0.5 * A)))
  },
  cox = function() {
    X <- rnorm(500); A <- rbinom(500, 1, 0.5); T <- rexp(500) / exp(0.3 * X + 0.5 * A)
    list(X = X, A = A, time = pmin(T, 1), event = T <= 1)
  },
  mixed = function() {
    X <- rnorm(600); A <- rbinom(600, 1, 0.5)
    list(X = X, A = A, site = site, Y = 0.3 * X + 0.5 * A + rnorm(30, 0, 0.5)[site] + rnorm(600))
  })

# Each returns the estimate, its standard error and the p-value.
usual <- list(
  t_test = function(d) {
    of <- function(test) c(unname(-diff(test$estimate)), test$stderr, test$p.value)
    second <- d$Y[d$G == 1]; first <- d$Y[d$G == 0]
    c(of(t.test(second, first)), of(t.test(second, first, var.equal = TRUE)))
  },
  poisson = function(d) coef(summary(glm(Y ~ X + A, poisson, d)))["A", c(1, 2, 4)],
  cox = function(d) coef(summary(coxph(Surv(time, event) ~ X + A, d)))["A", c(1, 3, 5)],
  mixed = function(d) coef(summary(lmer(Y ~ X + A + (1 | site), d)))["A", c(1, 2, 5)])

wald <- function(estimate, variance, df = Inf) {
  c(estimate, sqrt(variance), 2 * pt(-abs(estimate) / sqrt(variance), df))
}
family <- poisson()
control <- coxph.control()
lean <- list(
  t_test = function(d) {
    second <- d$Y[d$G == 1]; first <- d$Y[d$G == 0]
    m <- c(sum(first), sum(second)) / 30
    v <- c(sum((first - m[1])^2), sum((second - m[2])^2)) / (29 * 30)
    c(wald(m[2] - m[1], sum(v), 29 * sum(v)^2 / sum(v^2)), wald(m[2] - m[1], sum(v), 58))
  },
  poisson = function(d) {
    fit <- glm.fit(cbind(1, d$X, d$A), d$Y, family = family)
    wald(fit$coefficients[3], chol2inv(fit$R)[3, 3])
  },
  cox = function(d) {
    fit <- coxph.fit(cbind(d$X, d$A), cbind(d$time, d$event), NULL, NULL, NULL, control, NULL,
                     "efron", NULL, resid = FALSE)
    wald(fit$coefficients[2], fit$var[2, 2])
  },
  # REML by hand from each group's sums, without Satterthwaite's degrees of freedom.
  mixed = function(d) {
    columns <- cbind(1, d$X, d$A, d$Y)
    total <- crossprod(columns); between <- crossprod(rowsum(columns, d$site))
    factor <- function(ratio) chol(total - between * ratio / (1 + 20 * ratio))
    criterion <- function(ratio) 30 * log1p(20 * ratio) + 2 * sum(c(1, 1, 1, 597) * log(diag(factor(ratio))))
    R <- factor(optimize(criterion, c(0, 10))$minimum)
    wald(R[3, 4] / R[3, 3], (R[4, 4] / R[3, 3])^2 / 597)
  })

summarise <- function(results) {
  c(bias(results[, 1], 0.5), RMSE(results[, 1], 0.5), mean(results[, 2]), EDR(results[, 3]))
}
in_simdesign <- function(study, count) {
  runSimulation(createDesign(n = 1), count, save = FALSE, verbose = FALSE, progress = FALSE,
    generate = function(condition, fixed_objects) list2DF(draws[[study]]()),
    analyse = function(condition, dat, fixed_objects) {
      results <- usual[[study]](dat)
      setNames(results, letters[seq_along(results)])
    },
    summarise = function(condition, results, fixed_objects) {
      setNames(summarise(as.matrix(results)), letters[1:4])
    })
}
in_a_loop <- function(study, count) summarise(t(replicate(count, lean[[study]](draws[[study]]()))))

each <- function(run, study, count) {
  seconds <- function(count) sum(system.time(run(study, count))[1:2])
  seconds(3)
  1e6 * (min(seconds(count + 3), seconds(count + 3)) - seconds(3)) / count
}
counts <- c(t_test = 3000, poisson = 400, cox = 400, mixed = 50)
for (study in names(counts)) {
  d <- draws[[study]]()
  stopifnot(all.equal(usual[[study]](list2DF(d))[1:2], lean[[study]](d)[1:2], 1e-3, check.names = FALSE))
}
cat(jsonlite::toJSON(lapply(setNames(nm = names(counts)), function(study) {
  c(each(in_simdesign, study, counts[[study]]), each(in_a_loop, study, if (study == "t_test") 20000 else 1000))
})))
