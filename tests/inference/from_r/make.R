# Writes data.csv and answers.json. Run with sandwich 3.0-2, clubSandwich 0.5.8, AER 1.2-10,
# survival 3.5-3 and boot 1.3-28.
# The clusters are unsorted and unequal, one has a single row, and x has an outlier.
library(AER)
library(clubSandwich)
set.seed(1)
firm <- sample(rep(c(3, 7, 10, 11, 25, 40, 41, 90), c(1, 3, 4, 6, 8, 10, 13, 25)))
n <- length(firm)
d <- data.frame(firm, year = sample(5, n, TRUE), z1 = rnorm(n), z2 = rexp(n), w = runif(n, 0.2, 4))
d$x <- c(9, rnorm(n - 1)) + firm / 40
d$a <- as.numeric(firm %in% c(7, 25, 41))
u <- rnorm(n) * (1 + d$z2) + rnorm(90)[firm]
d$s <- d$z1 + d$z2 + u / 2 + rnorm(n)
d$y <- 1 + d$x / 2 + d$s / 4 + u
d <- round(d, 3)
write.csv(d, "data.csv", row.names = FALSE)

answers <- list()
add <- function(...) answers[[length(answers) + 1]] <<- list(...)
for (weighted in c(FALSE, TRUE)) {
  d$used <- if (weighted) d$w else 1
  models <- list(
    ols = lm(y ~ x + a + s, d, weights = used),
    tsls = ivreg(y ~ x + a + s | x + a + z1 + z2, data = d, weights = used),
    firm = lm(y ~ x + s + factor(firm), d, weights = used),
    year = lm(y ~ x + s + factor(year), d, weights = used),
    both = lm(y ~ x + s + factor(firm) + factor(year), d, weights = used)
  )
  for (model in names(models)) {
    fit <- models[[model]]
    terms <- c("x", "s")
    keep <- function(se, V, ...) {
      add(model = model, weighted = weighted, se = se, estimate = unname(coef(fit)[terms]),
          errors = unname(sqrt(diag(as.matrix(V))[terms])), ...)
    }
    keep("classical", vcov(fit))
    # AER's leverages are not those of the projected regressors, and a lone row has leverage 1.
    for (type in c("HC0", "HC1", if (model %in% c("ols", "year")) c("HC2", "HC3"))) {
      keep(tolower(type), vcovHC(fit, type = type))
    }
    keep("newey_west", NeweyWest(fit, lag = 3, prewhite = FALSE))
    if (model %in% c("ols", "tsls")) {
      keep("two-way", vcovCL(fit, cluster = d[c("firm", "year")], type = "HC0"))
    }
    for (type in c("CR0", "CR1", "CR2", if (!model %in% c("firm", "both")) c("CR1S", "CR3"))) {
      V <- vcovCR(fit, cluster = d$firm, type = type)
      joint <- Wald_test(fit, constrain_zero(terms), V, test = "HTZ")
      # clubSandwich leaves the jackknife's factor (G - 1)/G out of CR3.
      scale <- if (type == "CR3") 7 / 8 else 1
      keep(tolower(type), as.matrix(V) * scale, df = coef_test(fit, V, coefs = terms)$df_Satt,
           f = joint$Fstat / scale, df2 = joint$df_denom)
    }
    if (!weighted) {
      V <- vcovCR(fit, cluster = seq_len(n), type = "CR2")
      keep("hc2", V, df = coef_test(fit, V, coefs = terms)$df_Satt)
    }
  }
}

# The intervals of one set of resampled slopes, with their standard errors and the jackknife's.
slope <- function(d, rows) {
  fit <- summary(lm(y ~ x + a + s, d[rows, ]))$coefficients
  c(fit["s", 1], fit["s", 2]^2)
}
drawn <- boot::boot(d, slope, 199)
drawn$t <- signif(drawn$t, 7)
influence <- boot::empinf(drawn, type = "jack")
found <- boot::boot.ci(drawn, 0.9, L = influence - mean(influence))
ends <- function(name) tail(c(found[[name]]), 2)
bootstrap <- list(
  estimates = drawn$t[, 1], variances = drawn$t[, 2], percentile = ends("percent"),
  basic = ends("basic"), t = ends("student"), bca = ends("bca"), bca_ranks = found$bca[2:3]
)
censored <- survreg(Surv(pmin(y, 3), y < 3) ~ x + a + s, d, dist = "logistic", cluster = firm,
                    control = survreg.control(rel.tolerance = 1e-13))
aft <- list(classical = censored$naive.var[1:4, 1:4], cr0 = unname(vcov(censored))[1:4, 1:4])
lines <- sapply(answers, jsonlite::toJSON, auto_unbox = TRUE, digits = I(11))
writeLines(c(
  '{"errors": [', paste(lines, collapse = ",\n"), '], "bootstrap":',
  jsonlite::toJSON(bootstrap, digits = I(11)), ', "aft":',
  jsonlite::toJSON(aft, digits = I(11)), "}"
), "answers.json")
