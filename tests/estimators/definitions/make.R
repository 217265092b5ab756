# Writes data.csv and fits.csv, the reference for tobit and zero_inflated.
# Run with AER 1.2-10 and pscl 1.5.5.
set.seed(1)
n <- 120
d <- data.frame(A = rbinom(n, 1, 0.2), age = round(rnorm(n, 60, 8)),
                site = sample(c("a", "b", "c"), n, TRUE, c(0.6, 0.25, 0.15)),
                w = sample(1:4, n, TRUE), time = round(runif(n, 0.5, 3), 1))
latent <- with(d, -3 + A + 0.05 * age + rnorm(n))
d$floored <- pmax(round(latent, 1), 0)
d$raw <- round(latent, 1)
d$large <- pmin(round(1e6 + 1e4 * latent), 1005000)
d$visits <- with(d, rbinom(n, 1, plogis(0.7 - A)) * rpois(n, time * exp(0.02 * age - 0.5 + 0.4 * A)))
d$many <- with(d, rbinom(n, 1, 0.6) * rpois(n, exp(6 + 0.5 * A)))
d$floored[c(3, 17)] <- d$visits[c(5, 40)] <- d$age[9] <- NA

tobit <- function(formula, ...) {
  call <- match.call()
  call[[1]] <- quote(AER::tobit)
  call$data <- d
  call$control <- survival::survreg.control(rel.tolerance = 1e-13, maxiter = 200)
  fit <- eval(call)
  se <- sqrt(diag(vcov(fit)))
  se[length(se)] <- se[length(se)] * fit$scale  # R's is that of the logarithm.
  data.frame(estimate = c(coef(fit), fit$scale), se = se, log_likelihood = fit$loglik[2])
}
inflated <- function(formula, ...) {
  call <- match.call()
  call[[1]] <- quote(pscl::zeroinfl)
  call$data <- d
  call$control <- pscl::zeroinfl.control(reltol = 1e-16, ndeps = rep(1e-6, list(...)$terms))
  call$terms <- NULL
  fit <- eval(call)
  data.frame(estimate = coef(fit), se = sqrt(diag(vcov(fit))), log_likelihood = fit$loglik)
}
library(survival)
fits <- list(
  floor = tobit(floored ~ A + age + site),
  mostly_censored = tobit(raw ~ A + age, left = 1.2),
  both_limits = tobit(raw ~ A * age, left = -0.5, right = 0.5),
  ceiling = tobit(large ~ A + age, left = -Inf, right = 1005000),
  uncensored = tobit(raw ~ A, left = -50),
  weighted = tobit(floored ~ A + age, weights = w),
  same_terms = inflated(visits ~ A + age, terms = 6),
  offset = inflated(visits ~ A + site + offset(log(time)) | A, terms = 6),
  large_counts = inflated(many ~ A | 1, terms = 3),
  weighted_counts = inflated(visits ~ A | age, weights = d$w, terms = 4)
)
write.csv(d, "data.csv", row.names = FALSE, quote = FALSE)
write.csv(cbind(case = rep(names(fits), sapply(fits, nrow)), do.call(rbind, fits)), "fits.csv",
          row.names = FALSE, quote = FALSE)
