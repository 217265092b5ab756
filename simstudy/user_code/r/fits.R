# A fit as a table of coefficients. It is read through the generics that its package provides, so
# that its own standard errors and tests are used.

read_fit <- function(fit, level) {
  name <- class(fit)[1L]
  if (inherits(fit, "mira")) malformed("it has a fit for each imputation; return mice::pool of it")
  if (inherits(fit, "manova")) fit <- summary(fit)
  if (inherits(fit, "summary.manova")) return(read_table(fit$stats, is_of_fit = TRUE))
  if (inherits(fit, c("mlm", "aovlist", "summary.aovlist"))) refuse_several()
  if (has_not_converged(fit)) warning("the fit did not converge")
  if (inherits(fit, "lavaan")) return(read_table(lavaan_table(fit, level)))
  if (inherits(fit, "polr") && is.null(fit$Hessian)) fit$Hessian <- or_null(polr_hessian(fit))
  generics <- if (isS4(fit)) asNamespace("stats4") else environment(stats::coef)
  generic <- function(name) get(name, generics, mode = "function")
  # A tree's summary is only printed.
  is_own <- grepl("^summary", name) || inherits(fit, c("listof", "rpart"))
  summary <- if (is_own) fit else or_null(generic("summary")(fit))
  table <- summary_table(summary, or_null(generic("coef")(summary)))
  if (!is.null(table)) return(read_table(table, or_null(stats::df.residual(fit)), is_of_fit = TRUE))
  estimate <- or_null(generic("coef")(fit))
  if (is.matrix(estimate) && inherits(fit, "multinom")) {
    terms <- outer(colnames(estimate), rownames(estimate), function(x, y) paste0(y, ":", x))
    estimate <- structure(c(t(estimate)), names = terms)
  }
  if (is.numeric(estimate) && !is.null(names(estimate))) {
    return(read_table(coefficient_table(fit, estimate, level, generic)))
  }
  if (NCOL(estimate) > 1L && NROW(estimate) > 1L) refuse_several()
  if (is.atomic(fit) && !isS4(fit)) return(read_numbers(unclass(fit)))
  read_parts(fit)
}

refuse_several <- function() {
  malformed("the fit has several outcomes, equations or strata; return the estimates that you want")
}

# Packages flag it in many ways, and some give no warning.
has_not_converged <- function(fit) {
  if (inherits(fit, "lavaan")) return(!lavaan::lavInspect(fit, "converged"))
  if (inherits(fit, "merMod")) return(isTRUE(fit@optinfo$conv$opt != 0))
  if (isS4(fit)) fit <- attr(fit, "details")
  places <- c("converged", "convergence", "convInfo", "fit", "geese", "error", "code", "th.warn")
  if (!is.list(fit) || !any(places %in% names(fit))) return(FALSE)
  part <- function(...) Reduce(function(x, name) if (is.list(x)) .subset2(x, name), c(...), fit)
  flags <- list(part("converged"), part("convergence"), part("convInfo", "isConv"))
  codes <- list(
    part("convergence"), part("convergence", "code"), part("fit", "convergence"),
    part("geese", "error"), if (inherits(fit, c("gee", "geese"))) part("error"),
    if (inherits(fit, "Arima")) part("code"), length(part("th.warn"))
  )
  is_raised <- function(code) is.numeric(code) && isTRUE(code != 0 & code == round(code))
  any(vapply(flags, isFALSE, NA), vapply(codes, is_raised, NA))
}

has_errors <- function(table) {
  is_table(table) && any(grepl("(?i)^(se\\b|std|san.se)|robust s", colnames(table), perl = TRUE))
}

# The parts of a model after the first, such as that for zeros, have their name before each term.
summary_table <- function(summary, coefficients) {
  if (has_errors(coefficients)) return(coefficients)
  holds_results <- function(part) has_errors(part) || inherits(part, "anova")
  for (parts in list(coefficients, list(summary), summary)) {
    tables <- if (is.list(parts)) Filter(holds_results, unclass(parts))
    if (length(tables)) break
  }
  if (inherits(summary, "listof") && length(unclass(summary)) > 1L) refuse_several()
  table <- if (length(tables)) tables[[1L]]
  for (name in names(tables)[-1L]) {
    other <- tables[[name]]
    if (NROW(other) && identical(colnames(other), colnames(table))) {
      rownames(other) <- paste0(name, "_", rownames(other))
      table <- rbind(table, other)
    }
  }
  table
}

coefficient_table <- function(fit, estimate, level, generic) {
  table <- cbind(estimate = unclass(estimate))
  variance <- tryCatch(suppressWarnings(diag(as.matrix(generic("vcov")(fit)))), error = identity)
  if (is.numeric(variance)) {
    is_in_order <- length(variance) == length(estimate) && !setequal(names(variance), names(estimate))
    if (is_in_order || anyDuplicated(names(estimate))) {
      table <- cbind(table, se = sqrt(variance[seq_along(estimate)]))
    } else if (any(names(estimate) %in% names(variance))) {
      table <- cbind(table, se = sqrt(variance[names(estimate)]))
    }
  }
  limits <- or_null(generic("confint")(fit, level = level))
  if (identical(dim(limits), c(length(estimate), 2L)) && !anyNA(limits)) {
    table <- cbind(table, lower = limits[, 1L], upper = limits[, 2L])
  }
  if (ncol(table) == 1L) {
    cause <- if (inherits(variance, "error")) conditionMessage(variance) else "it has other terms"
    if (grepl("no applicable method", cause)) cause <- "it has no method"
    warn_of_no_error("the summary of ", class(fit)[1L], " has none, nor has vcov (", cause, ")")
  }
  table
}

# python_objects.py has the same words.
warn_of_no_error <- function(...) {
  warning("no standard error: ", ..., "; add `bootstrap`, or return one from a function of your own")
}

# An object with no coefficients is read as a list, without its longer parts.
read_parts <- function(fit) {
  numbers <- if (is.list(fit)) Filter(is.numeric, unclass(fit))
  quantities <- "^(estimate|se|std.error|df|lower|upper|conf.low|conf.high|p.value)$"
  is_named <- grepl(quantities, paste0(names(numbers), character(length(numbers))))
  parts <- numbers[lengths(numbers) == 1L | is_named]
  # One number that is left of several, such as a count of resamples, must not pass for the estimate.
  if (!length(parts) || (length(parts) == 1L && length(numbers) > 1L && !any(is_named))) {
    malformed("an object of class ", class(fit)[1L], " has no coefficients; return those you want")
  }
  read_numbers(parts)
}

# The free and the defined parameters, each as lavaan writes it and also by its label.
lavaan_table <- function(fit, level) {
  table <- lavaan::parameterEstimates(fit, level = level, remove.nonfree = TRUE)
  if (is.null(table$se)) warn_of_no_error("lavaan was asked for none")
  kept <- c("lhs", "op", "rhs", "label", "block", "group", "level", "est", "se", "pvalue")
  with_lavaan_terms(table[intersect(names(table), c(kept, "ci.lower", "ci.upper"))])
}

with_lavaan_terms <- function(table) {
  term <- ifelse(table$op == ":=", table$lhs, paste0(table$lhs, table$op, table$rhs))
  for (by in intersect(c("group", "level"), names(table))) {
    place <- match(table[[by]], unique(table[[by]]))
    is_later <- place > 1L & table$op != ":="
    term[is_later] <- paste0(term, ".", substr(by, 1L, 1L), place)[is_later]
  }
  label <- as.character(table$label)
  labelled <- which(nzchar(label) & !duplicated(label) & !label %in% term)
  table <- as.data.frame(table)[setdiff(names(table), c("block", "group", "level"))]
  cbind(table[c(seq_along(term), labelled), ], term = c(term, label[labelled]))
}

# MASS would fit again by the name of the data, which here is unknown or names something else.
polr_hessian <- function(fit) {
  frame <- fit$model
  y <- stats::model.response(frame)
  x <- stats::model.matrix(fit$terms, frame, fit$contrasts)[, names(fit$coefficients), drop = FALSE]
  w <- c(stats::model.weights(frame), rep(1, length(y)))[seq_along(y)]
  o <- c(stats::model.offset(frame), rep(0, length(y)))[seq_along(y)]
  offset <- stats::offset
  formula <- if (ncol(x)) y ~ x + offset(o) else y ~ offset(o)
  start <- c(fit$coefficients, fit$zeta)
  again <- MASS::polr(formula, weights = w, start = start, method = fit$method, Hess = TRUE)
  structure(again$Hessian, dimnames = list(names(start), names(start)))
}
