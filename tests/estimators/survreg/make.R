# Writes data.csv and fits.csv, the reference for aft. Run with R's survival 3.5-3.
library(survival)
set.seed(1)
n <- 40
data <- fits <- NULL
for (censoring in c("right", "left", "interval", "mixed")) {
  age <- round(rnorm(n, 60, 8))
  dose <- rbinom(n, 1, 0.5)
  y <- round(6 - 0.05 * age + 0.7 * dose + 0.5 * rlogis(n), 3)
  first <- round(rnorm(n, 2.8, 0.8), 3)
  last <- first + round(runif(n, 0.3, 1.5), 3)
  lower <- ifelse(y < first, -Inf, ifelse(y < last, first, last))
  upper <- ifelse(y < first, first, ifelse(y < last, last, Inf))
  exact <- switch(censoring,
    right = y < last, left = y >= first, interval = rep(FALSE, n), mixed = runif(n) < 0.4)
  lower[exact] <- upper[exact] <- y[exact]
  data <- rbind(data, data.frame(censoring, age, dose, lower, upper))
  laws <- c(normal = "gaussian", logistic = "logistic", extreme_value = "extreme")
  for (errors in names(laws)) {
    fit <- survreg(Surv(lower, upper, type = "interval2") ~ age + dose, dist = laws[[errors]],
                   control = survreg.control(rel.tolerance = 1e-13))
    fits <- rbind(fits, data.frame(
      censoring, errors, term = names(coef(fit)), estimate = coef(fit),
      se = sqrt(diag(vcov(fit)))[1:3], scale = fit$scale, log_likelihood = fit$loglik[2]))
  }
}
write.csv(data, "data.csv", row.names = FALSE, quote = FALSE)
write.csv(fits, "fits.csv", row.names = FALSE, quote = FALSE)
