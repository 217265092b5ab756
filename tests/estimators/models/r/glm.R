source("record.R")
library(sandwich)
tight <- glm.control(epsilon = 1e-15, maxit = 500)

draw <- function(n) {
  d <- data.frame(x = round(rnorm(n), 2), a = rep(0:1, length.out = n), w = sample(4, n, TRUE) / 2,
                  o = round(runif(n, -1, 1), 1), g = sample(9, n, TRUE))
  within(d, {
    far <- x + 1e6
    binomial <- rbinom(n, 1, plogis(-0.8 + 0.3 * x + 0.4 * a))
    share <- rbinom(n, 2 * w, 0.4) / (2 * w)
    trials <- 2 * w
    poisson <- rpois(n, exp(1.5 + 0.2 * x + 0.3 * a))
    negative_binomial <- rnbinom(n, size = 2, mu = exp(2 + 0.2 * x + 0.3 * a))
    large <- rnbinom(n, size = 30, mu = exp(4.3 + 0.8 * x))
    gamma <- round(rgamma(n, 5, 5 / exp(1 + 0.2 * x + 0.3 * a)), 3)
    gaussian <- round(exp(1.5 + 0.2 * x + 0.3 * a) + rnorm(n), 3)
    apart <- 1 * (x > 0)
    none <- poisson * a
  })
}
data <- list(usual = draw(90), tiny = draw(14))

# R's own fit loses digits to `far`, so it gets x, and only the intercept is moved.
moved <- rbind(c(1, -1e6, 0), c(0, 1, 0), c(0, 0, 1))
add <- function(title, set, family, link, y = family, w = NULL, o = NULL, far = FALSE,
                covariance = vcov, options = list(), cluster = NULL) {
  d <- data[[set]]
  d$Y <- d[[y]]
  d$W <- if (is.null(w)) 1 else d[[w]]
  d$O <- if (is.null(o)) 0 else d[[o]]
  start <- c(make.link(link)$linkfun(mean(d$Y)), 0, 0)
  fit <- if (family == "negative_binomial") {
    do.call(MASS::glm.nb, list(Y ~ x + a + offset(O), d, d$W, link = link, start = start,
                               control = glm.control(epsilon = 1e-13, maxit = 100)))
  } else {
    glm(Y ~ x + a + offset(O), get(sub("gamma", "Gamma", family))(link), d, W, start = start,
        control = tight)
  }
  to <- if (far) moved else diag(3)
  columns <- list(y = y, x = c(if (far) "far" else "x", "a"), weights = w, offset = o,
                  cluster = cluster)
  expected <- list(estimate = drop(to %*% coef(fit)), se = errors(to %*% covariance(fit) %*% t(to)),
                   deviance = deviance(fit))
  if (identical(covariance, vcov) && !far) expected$p_value <- coef(summary(fit))[, 4]
  if (!is.null(fit$theta)) expected <- c(expected, theta = fit$theta, log_likelihood = c(logLik(fit)))
  do.call(record, c(list(title, set, "glm", Filter(length, columns),
                         c(family = family, link = link, options)), expected))
}

links <- list(
  binomial = c("logit", "probit", "cloglog", "cauchit", "log", "identity"),
  poisson = c("log", "identity", "sqrt"), negative_binomial = c("log", "identity", "sqrt"),
  gamma = c("inverse", "log", "identity"), gaussian = c("identity", "log", "inverse"))
for (family in names(links)) {
  for (link in links[[family]]) add(paste(family, link), "usual", family, link)
  link <- if (family == "gamma") "log" else links[[family]][1]
  add(paste(family, "tiny"), "tiny", family, link)
  add(paste(family, "far, weighted, offset"), "usual", family, link, w = "trials", o = "o", far = TRUE)
  add(paste(family, "hc0"), "usual", family, link, w = "trials", covariance = sandwich,
      options = list(se = "robust"))
  add(paste(family, "hc3"), "usual", family, link, covariance = vcovHC, options = list(se = "hc3"))
  add(paste(family, "clustered"), "usual", family, link, cluster = "g",
      covariance = function(fit) vcovCL(fit, data$usual$g, type = "HC0", cadjust = FALSE))
}
add("binomial proportions", "usual", "binomial", "logit", y = "share", w = "trials")
add("negative_binomial large counts", "usual", "negative_binomial", "log", y = "large")

# Firth's estimate, as the fixed point of glm on outcomes that are adjusted by their leverages.
for (case in list(c("binomial", "binomial"), c("binomial", "apart"), c("poisson", "none"))) {
  for (set in names(data)) {
    family <- get(case[1])()
    X <- model.matrix(~ x + a, data[[set]])
    y <- data[[set]][[case[2]]]
    beta <- c(0, 0, 0)
    for (step in 1:300) {
      weight <- family$mu.eta(drop(X %*% beta))
      inverse <- solve(crossprod(X, weight * X))
      h <- weight * rowSums((X %*% inverse) * X)
      trials <- 1 + h * (case[1] == "binomial")
      beta <- suppressWarnings(glm.fit(X, (y + h / 2) / trials, trials, family = family))$coefficients
    }
    record(paste(case[1], "firth", case[2], set), set, "glm", list(y = case[2], x = c("x", "a")),
           list(family = case[1], firth = TRUE), estimate = beta, se = errors(inverse))
  }
}
save_as("glm", c("MASS", "sandwich"))
