# What an estimator returned, as named numbers or as a table of coefficients.

malformed <- function(...) stop(errorCondition(paste0(...), class = "malformed"))

or_null <- function(value) tryCatch(suppressWarnings(value), error = function(error) NULL)

read_result <- function(result, level, by_formula = FALSE) {
  if (is.null(result)) malformed("it is NULL")
  if (is.factor(result)) malformed("it is not a number but a factor")
  if (!is.object(result)) {
    if (is.list(result)) return(read_list(result))
    return(if (is_table(result)) read_table(result) else read_numbers(result))
  }
  if (inherits(result, "mipo")) result <- summary(result) # It only claims to be a data frame.
  if (inherits(result, "lavaan.data.frame")) result <- with_lavaan_terms(result)
  if (is_table(result)) return(read_table(result))
  if (inherits(result, "htest")) return(read_test(result, level, by_formula))
  read_fit(result, level)
}

is_table <- function(value) is.data.frame(value) || (is.matrix(value) && is.numeric(value))

are_numbers <- function(value) is.numeric(value) || is.logical(value)

# R's optimisers return plain lists, and give no warning when they stop short.
read_list <- function(result) {
  if (!is.null(result[["par"]]) && !is.null(result[["convergence"]])) {
    if (has_not_converged(result)) warning("the fit did not converge")
    result[["message"]] <- NULL
  } else if (!is.null(result[["minimum"]]) && isTRUE(result[["code"]] > 3)) {
    warning("the fit did not converge")
  }
  read_numbers(result)
}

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

read_test <- function(test, level, by_formula) {
  estimate <- test[["estimate"]]
  limits <- test[["conf.int"]]
  null <- test[["null.value"]]
  is_difference <- length(estimate) == 2L && (!is.null(test[["stderr"]]) || !is.null(limits))
  if (is_difference) estimate <- estimate[[1L]] - estimate[[2L]]
  if (!isTRUE(abs(attr(limits, "conf.level") - level) < 1e-9)) limits <- NULL
  # As a regression would, Y ~ g estimates the second level minus the first.
  is_shift <- any(names(null) %in% c("location shift", "mean difference", "difference in means"))
  is_by_group <- isTRUE(grepl(" by ", test[["data.name"]]))
  if (by_formula && (is_difference || (is_shift && is_by_group))) {
    if (length(null) == 1L && isTRUE(null != 0)) {
      warning(
        "mu has R's sign, the first level minus the second, so this tests that the stored ",
        "estimate is ", -null
      )
    }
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
