# What an estimator returned, as named numbers or as a table of coefficients. A fit is read through
# the generics that its package provides, so that its own standard errors and tests are used.

malformed <- function(...) stop(errorCondition(paste0(...), class = "malformed"))

or_null <- function(value) tryCatch(suppressWarnings(value), error = function(error) NULL)

read_result <- function(result, level, by_formula = FALSE) {
  if (is.null(result)) malformed("it is NULL")
  if (is.factor(result)) malformed("it is not a number but a factor")
  if (is_table(result)) return(read_table(result))
  if (!is.object(result)) return(read_numbers(result))
  if (inherits(result, "htest")) return(read_test(result, level, by_formula))
  read_fit(result, level)
}

is_table <- function(value) is.data.frame(value) || (is.matrix(value) && is.numeric(value))

are_numbers <- function(value) is.numeric(value) || is.logical(value)

read_numbers <- function(result) {
  numbers <- unlist(result)
  if (!are_numbers(numbers)) {
    if (!is.null(own_predict(result))) return(read_numbers(result[names(result) != "predict"]))
    if (is.function(result) || is.environment(result)) malformed("it is a ", class(result)[1L])
    at <- which(!vapply(result, function(each) is.null(each) || are_numbers(unlist(each)), NA))[1L]
    if (is.na(at)) malformed("it is empty")
    name <- if (is.null(names(result))) "it" else names(result)[at]
    malformed(name, " is not a number but ", class(result[[at]])[1L])
  }
  list(as.double(numbers), enc2utf8(as.character(names(numbers))))
}

read_table <- function(table, df = attr(table, "df"), is_of_fit = FALSE) {
  force(df)
  terms <- rownames(table)
  if (is.data.frame(table)) {
    table <- as.data.frame(table)
    if ("term" %in% names(table)) {
      terms <- as.character(table[["term"]])
    } else if (.row_names_info(table) < 0L) {
      terms <- NULL
    }
    table <- data.matrix(table[vapply(table, are_numbers, NA)])
  }
  if (is.null(terms) || is.null(colnames(table))) {
    if (nrow(table) == 1L) return(read_numbers(structure(c(table), names = colnames(table))))
    if (ncol(table) == 1L) return(read_numbers(table[, 1L]))
    malformed("a table needs names for its rows, or a column 'term', and names for its columns")
  }
  list(
    as.double(table), enc2utf8(colnames(table)), enc2utf8(trimws(terms)),
    if (is.numeric(df)) as.double(df[1L]), is_of_fit
  )
}

has_errors <- function(table) {
  is_table(table) && any(grepl("(?i)^(se\\b|std)|robust s", colnames(table), perl = TRUE))
}

read_fit <- function(fit, level) {
  if (is.list(fit) && isFALSE(.subset2(fit, "converged"))) warning("the fit did not converge")
  summary <- if (grepl("^summary", class(fit)[1L])) fit else or_null(summary(fit))
  table <- or_null(stats::coef(summary))
  if (!has_errors(table)) {
    parts <- c(if (is.list(table)) table, list(summary), if (is.list(summary)) unclass(summary))
    table <- Find(function(part) has_errors(part) || inherits(part, "anova"), parts)
  }
  if (!is.null(table)) return(read_table(table, or_null(stats::df.residual(fit)), is_of_fit = TRUE))
  estimate <- or_null(stats::coef(fit))
  if (is.numeric(estimate) && !is.null(names(estimate))) {
    return(read_table(coefficient_table(fit, estimate, level)))
  }
  if (is.atomic(fit)) return(read_numbers(unclass(fit)))
  parts <- if (is.list(fit)) Filter(is.numeric, unclass(fit)[lengths(unclass(fit)) == 1L])
  if (!length(parts)) malformed("an object of class ", class(fit)[1L], " has no coefficients")
  read_numbers(parts)
}

coefficient_table <- function(fit, estimate, level) {
  table <- cbind(estimate)
  variance <- or_null(diag(as.matrix(stats::vcov(fit))))
  if (length(variance) == length(estimate)) names(variance) <- names(estimate)
  if (!is.null(names(variance))) table <- cbind(table, se = sqrt(variance[names(estimate)]))
  limits <- or_null(stats::confint(fit, level = level))
  if (identical(dim(limits), c(length(estimate), 2L)) && !anyNA(limits)) {
    table <- cbind(table, lower = limits[, 1L], upper = limits[, 2L])
  }
  table
}

read_test <- function(test, level, by_formula) {
  estimate <- test[["estimate"]]
  limits <- test[["conf.int"]]
  null <- test[["null.value"]]
  is_difference <- length(estimate) == 2L && (!is.null(test[["stderr"]]) || !is.null(limits))
  if (is_difference) estimate <- estimate[[1L]] - estimate[[2L]]
  if (!isTRUE(abs(attr(limits, "conf.level") - level) < 1e-9)) limits <- NULL
  # As a regression would, Y ~ g estimates the second level minus the first.
  if (by_formula && (is_difference || identical(names(null), "location shift"))) {
    estimate <- if (length(estimate)) -estimate
    limits <- if (length(limits)) -rev(limits)
  }
  has_estimate <- length(estimate) == 1L
  se <- if (has_estimate) test[["stderr"]]
  read_numbers(lapply(
    list(
      p_value = test[["p.value"]],
      estimate = if (has_estimate) estimate,
      se = se,
      df = if (length(se) && length(test[["parameter"]]) == 1L) test[["parameter"]],
      lower = limits[1L],
      upper = limits[2L],
      statistic = test[["statistic"]][1L]
    ),
    unname
  ))
}

own_predict <- function(fit) {
  if (is.list(fit) && is.function(.subset2(fit, "predict"))) .subset2(fit, "predict")
}

# A prediction for each row, on the outcome's scale; for a classifier, the second class's probability.
predict_rows <- function(fit, data) {
  own <- if (is.function(fit)) fit else own_predict(fit)
  rows <- rep(TRUE, nrow(data))
  if (is.null(own)) {
    for (name in intersect(predictors_of(fit), names(data))) rows <- rows & !is.na(data[[name]])
    values <- predicted(fit, if (all(rows)) data else data[rows, , drop = FALSE])
  } else {
    values <- own(data)
  }
  if (is.data.frame(values)) values <- as.matrix(values)
  if (!are_numbers(values)) malformed("its predictions are not numbers but ", class(values)[1L])
  if (NCOL(values) > 1L) {
    are_classes <- all(values >= 0 & abs(rowSums(values) - 1) < 1e-6, na.rm = TRUE)
    if (!are_classes) malformed("it predicts ", ncol(values), " columns, not one")
    if (ncol(values) > 2L) malformed("it predicts ", ncol(values), " classes, not two")
    values <- values[, 2L]
  }
  if (length(values) != sum(rows)) malformed("it does not predict one number for each row")
  replace(rep(NA_real_, length(rows)), rows, as.double(values))
}

predictors_of <- function(fit) {
  if (inherits(fit, "ranger")) return(fit$forest$independent.variable.names)
  formula <- or_null(stats::terms(fit))
  if (is.null(formula)) formula <- or_null(stats::formula(fit))
  right <- if (is.call(formula)) formula[[length(formula)]]
  if (!"is.na" %in% all.names(right)) all.vars(right)
}

predicted <- function(fit, data) {
  name <- class(fit)[1L]
  if (inherits(fit, "coxph")) malformed("a Cox model predicts no value of the outcome")
  if (inherits(fit, "ranger")) return(predicted_by_ranger(fit, data))
  if (inherits(fit, c("merMod", "glmmTMB"))) {
    return(stats::predict(fit, data, type = "response", re.form = NA))
  }
  if (inherits(fit, "lme")) return(stats::predict(fit, data, type = "response", level = 0L))
  has_method <- function(class) !is.null(utils::getS3method("predict", class, optional = TRUE))
  if (is.null(Find(has_method, .class2(fit)))) {
    generic <- if (isS4(fit)) methods::getGeneric("predict")
    if (is.null(generic)) malformed("an object of class ", name, " has no predict method")
    return(generic(fit, data))
  }
  # Packages name the outcome's scale, and probabilities, in different ways.
  of_type <- function(type) tryCatch(stats::predict(fit, data, type = type), error = function(e) NULL)
  values <- of_type("response")
  if (is.null(values)) values <- stats::predict(fit, data)
  if (is.list(values) && !is.null(values[["posterior"]])) return(values[["posterior"]])
  if (!is.factor(values)) return(values)
  for (type in c("prob", "probs", "raw")) {
    if (!is.null(values <- of_type(type)) && !is.factor(values)) return(values)
  }
  malformed("an object of class ", name, " gives no probabilities")
}

predicted_by_ranger <- function(fit, data) {
  by_votes <- fit$treetype == "Classification"
  values <- stats::predict(fit, data, predict.all = by_votes, num.threads = 1L)$predictions
  classes <- fit$forest$class.values
  if (by_votes) return(do.call(cbind, lapply(sort(classes), function(k) rowMeans(values == k))))
  # The columns of a numeric outcome's classes are in the order in which they first occur.
  if (length(classes) && is.null(colnames(values))) values[, order(classes)] else values
}
