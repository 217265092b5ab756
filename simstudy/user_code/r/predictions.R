# What a fit predicts for the rows of a data set.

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
