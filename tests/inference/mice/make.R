# Writes data.csv and pooled.csv, with mice 3.15.0: Rscript make.R
suppressMessages(library(mice))
set.seed(1)
n <- 120
g <- sample(3, n, replace = TRUE)
b <- rbinom(n, 1, 0.3 + 0.3 * (g == 2))
x <- round(0.5 * b + (g == 2) + rnorm(n), 3)
y <- round(0.5 * x + b + (g == 3) + rnorm(n), 3)
gap <- rbinom(n, 1, plogis(y - 2))
write.csv(data.frame(g, b, x, y, gap), "data.csv", row.names = FALSE, quote = FALSE)

# mice's polyreg keeps its coefficients fixed. This is the same model with them drawn.
mice.impute.drawn <- function(y, ry, x, ...) {
  a <- mice:::augment(y, ry, x, !ry)
  known <- data.frame(y = a$y, a$x, w = a$w)[a$ry, ]
  fit <- nnet::multinom(y ~ . - w, known, weights = w, Hess = TRUE, trace = FALSE)
  beta <- matrix(MASS::mvrnorm(1, c(t(coef(fit))), vcov(fit)), ncol = nlevels(y) - 1)
  apply(exp(cbind(0, cbind(1, x[!ry, ]) %*% beta)), 1, function(p) sample(levels(y), 1, prob = p))
}

cases <- list(
  x = c("norm", "norm.boot", "norm.nob", "norm.predict", "pmm", "mean", "sample"),
  b = c("logreg", "logreg.boot"), g = "polyreg"
)
rows <- list()
for (lost in names(cases)) for (technique in cases[[lost]]) {
  data <- data.frame(g = factor(g), b = factor(b), x, y)
  data[gap == 1, lost] <- NA
  m <- if (technique %in% c("norm.predict", "mean")) 2 else 300
  imputed <- mice(data, m = m, maxit = 1, method = sub("polyreg", "drawn", technique), printFlag = FALSE)
  fits <- lapply(complete(imputed, "all"), function(d) lm(y ~ x + b + g, d))
  at <- c(x = 2, b = 3, g = 5)[[lost]]
  estimates <- sapply(fits, function(fit) coef(fit)[at])
  pooled <- pool.scalar(estimates, sapply(fits, function(fit) vcov(fit)[at, at]), n = n, k = 5)
  rows[[technique]] <- data.frame(
    lost, technique, m, term = at - 1, estimate = pooled$qbar, between = pooled$b, total = pooled$t
  )
}
write.csv(do.call(rbind, rows), "pooled.csv", row.names = FALSE, quote = FALSE)
