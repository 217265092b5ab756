# Writes latent.json: a data set, and lme4's fits to it. Run it in this folder.
library(lme4)
set.seed(1)
g <- sample(rep(1:20, times = rep(c(4, 8, 12, 16), 5)))
d <- data.frame(g = g, X = round(rnorm(200), 2))
u <- rnorm(20)[g]
v <- rnorm(20)[g]
d$Y <- rbinom(200, 1, plogis(0.7 * d$X + 1.2 * u))
d$K <- rpois(200, exp(0.5 + 0.3 * d$X + 0.7 * u + (0.3 * u + 0.4 * v) * d$X))
control <- glmerControl(optimizer = "bobyqa", tolPwrss = 1e-13, optCtrl = list(rhoend = 1e-10))
answer <- function(formula, family, points) {
  fit <- glmer(formula, d, family, nAGQ = points, control = control)
  list(
    estimate = unname(c(fixef(fit), getME(fit, "theta"))),
    se = unname(sqrt(diag(as.matrix(vcov(fit))))),
    log_likelihood = as.numeric(logLik(fit))
  )
}
fits <- lapply(c("1" = 1, "2" = 2, "5" = 5, "15" = 15), function(k) answer(Y ~ X + (1 | g), binomial, k))
fits$slopes <- answer(K ~ X + (1 + X | g), poisson, 1)
found <- list(lme4 = as.character(packageVersion("lme4")), data = as.list(d), fits = fits)
writeLines(jsonlite::toJSON(found, digits = 10, auto_unbox = TRUE), "latent.json")
