source("record.R")
suppressMessages(library(lmerTest))
tight <- lmerControl(optimizer = "bobyqa", optCtrl = list(rhoend = 1e-11))

draw <- function(sizes, sd) {
  g <- rep(seq_along(sizes), sizes)
  n <- length(g)
  effect <- function(group) rnorm(max(group), 0, sd)[group]
  d <- data.frame(g, outer = (g + 2) %/% 3, top = (g + 5) %/% 6, a = g %% 2, x = round(rnorm(n), 2),
                  z = round(rnorm(n), 2), w = sample(4, n, TRUE) / 2, o = round(runif(n), 1))
  d <- within(d, {
    far <- x + 1e6
    y <- round(0.5 * a + effect(g) + effect(outer) + effect(top) + (0.3 + effect(g) / 2) * x +
                 effect(g) * z / 2 + rnorm(n), 3)
    sharp <- round(y + 300 * effect(g), 3)
    flat <- round(y - 0.9 * ave(y, g), 3)
  })
  d[sample(n), ]
}
data <- list(usual = draw(sample(3:12, 24, TRUE), 1), tiny = draw(c(1, 2, 1, 5, 2, 3, 1, 9, 4), 0.8),
             weak = draw(rep(5, 12), 0.15))
moved <- rbind(c(1, -1e6, 0), c(0, 1, 0), c(0, 0, 1))

add <- function(title, set, random, y = "y", reml = TRUE, whole = FALSE) {
  d <- data[[set]]
  d$W <- if (whole) d$w else 1
  d$O <- if (whole) d$o else 0
  formula <- as.formula(paste(y, "~ x + a + offset(O) +", paste0("(", random, ")", collapse = "+")))
  fit <- suppressMessages(lmer(formula, d, REML = reml, weights = W, control = tight))
  # lme4 can stop on the boundary short of the maximum, so it gets two more starts.
  for (below in c(-0.2, 0.2)) {
    start <- ifelse(getME(fit, "lower") == 0, 0.2, below)
    other <- suppressMessages(lmer(formula, d, reml, tight, start, weights = W))
    if (logLik(other) > logLik(fit) + 1e-6) fit <- other
  }
  to <- if (whole) moved else diag(3)
  parts <- as.data.frame(VarCorr(fit))
  group <- sub("\\.\\d$", "", parts$grp)
  first <- sub("(Intercept)", "Intercept", parts$var1, fixed = TRUE)
  names <- ifelse(is.na(parts$var2), sub(", Intercept", "", paste0("var(", group, ", ", first, ")")),
                  paste0("cov(", group, ", ", first, ", ", parts$var2, ")"))
  names[length(names)] <- "var(residual)"
  columns <- list(y = y, x = c(if (whole) "far" else "x", "a"), random = I(random))
  record(paste(set, title), set, "mixed", c(columns, if (whole) list(weights = "w", offset = "o")),
         list(reml = reml), estimate = drop(to %*% fixef(fit)),
         se = errors(to %*% vcov(fit) %*% t(to)), df = contest(fit, to, joint = FALSE)$df,
         log_likelihood = c(logLik(fit)), boundary = 1 * isSingular(fit), components = parts$vcov,
         names = names, joint = unlist(contest(fit, diag(3)[-1, ])[c("F value", "Pr(>F)")]))
}

for (set in names(data)) {
  add("intercept", set, "1 | g")
  add("intercept by ML", set, "1 | g", reml = FALSE)
  add("intercept, far, weighted, offset", set, "1 | g", whole = TRUE)
  add("intercept at zero", set, "1 | g", y = "flat")
  add("nested", set, c("1 | outer", "1 | g"))
  add("slope", set, "1 + x | g")
  add("slope by ML, weighted", set, "1 + z | g", reml = FALSE, whole = TRUE)
  add("slope uncorrelated", set, "1 + x || g")
}
add("intercept that dwarfs the residual", "usual", "1 | g", y = "sharp")
add("nested three deep", "usual", c("1 | g", "1 | top", "1 | outer"), whole = TRUE)
add("slope alone", "usual", "0 + x | g")
add("slopes, two", "usual", "1 + x + z | g")
save_as("mixed", c("lme4", "lmerTest"))
