source("record.R")
library(survival)

draw <- function(n, digits, end) {
  d <- data.frame(x = round(rnorm(n), 2), a = rep(0:1, length.out = n), w = sample(6, n, TRUE) / 2,
                  o = round(runif(n, -1, 1), 1), g = sample(12, n, TRUE), s = sample(3, n, TRUE),
                  k = sample(4, n, TRUE))
  within(d, {
    far <- x + 1e6
    time <- pmin(1 + round(5 * rweibull(n, 1.4, exp(-0.3 * x - 0.4 * a)), digits), end)
    event <- (time < end) * rbinom(n, 1, 0.8)
    start <- floor(time * runif(n) * rbinom(n, 1, 0.7))
  })
}
data <- list(continuous = draw(70, 5, 9), tied = draw(70, 0, 9), few = draw(60, 0, 3))
moved <- rbind(c(1, -1e6, 0), c(0, 1, 0), c(0, 0, 1))

for (set in names(data)) {
  d <- data[[set]]
  plain <- list(y = "time", event = "event", x = c("far", "a"))
  whole <- c(plain, entry = "start", strata = "s", weights = "w", offset = "o")
  for (ties in c("efron", "breslow")) {
    cox <- function(...) coxph(..., ties = ties, eps = 1e-13, toler.chol = 1e-14)
    add <- function(title, fit, columns, ...) {
      record(paste(set, ties, title), set, "cox", columns, list(ties = ties, ...),
             estimate = coef(fit), se = errors(vcov(fit)), log_likelihood = fit$loglik[2])
    }
    full <- Surv(start, time, event) ~ x + a + strata(s) + offset(o)
    add("plain", cox(Surv(time, event) ~ x + a, d), plain)
    add("robust", cox(Surv(time, event) ~ x + a, d, robust = TRUE), plain, se = "robust")
    add("whole", coxph(full, d, w, robust = FALSE, ties = ties, eps = 1e-11), whole)
    add("clustered", coxph(full, d, w, cluster = g, ties = ties, eps = 1e-11), c(whole, cluster = "g"))
  }

  # survreg models log time. On the hazard scale, β = −b/σ and the shape is 1/σ.
  for (law in c("exponential", "weibull")) for (robust in c(FALSE, TRUE)) {
    fit <- survreg(Surv(time, event) ~ x + a, d, w, dist = law,
                   control = survreg.control(rel.tolerance = 1e-13))
    # Its own robust = TRUE leaves the weights out of the scores, unlike that of coxph.
    if (robust) fit$var <- crossprod(d$w * residuals(fit, "dfbeta"))
    slopes <- cbind(-diag(3), coef(fit))[, seq_len(nrow(fit$var))] / fit$scale
    record(paste(set, law, if (robust) "robust" else "weighted"), set, law, c(plain, weights = "w"),
           list(se = if (robust) "robust" else "classical"),
           estimate = drop(moved %*% -coef(fit)) / fit$scale,
           se = errors(moved %*% slopes %*% fit$var %*% t(moved %*% slopes)),
           log_likelihood = fit$loglik[2])
  }

  for (rho in 0:1) for (group in c("a", "k")) for (strata in list(NULL, "s")) {
    d$G <- d[[group]]
    d$S <- if (is.null(strata)) 1 else d$s
    fit <- survdiff(Surv(time, event) ~ G + strata(S), d, rho = rho)
    record(paste(set, "log_rank", rho, group, strata), set, "log_rank",
           c(list(y = "time", event = "event", x = group), strata = strata), list(rho = rho),
           statistic = fit$chisq, p_value = fit$pvalue)
  }
}

# Without tied events, the log-rank test is Cox's score test, which allows late entry.
fit <- coxph(Surv(start, time, event) ~ factor(k), data$continuous)
record("continuous log_rank entry", "continuous", "log_rank",
       list(y = "time", event = "event", x = "k", entry = "start"), list(rho = 0),
       statistic = fit$score)
save_as("survival", "survival")
