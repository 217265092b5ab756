# The call of a user's or a package's function, from a scenario's options.

function_name <- function(request) {
  package <- request$workspace$package
  if (is.null(package)) return(as.name(request$name))
  operator <- if (request$name %in% getNamespaceExports(package)) "::" else ":::"
  call(operator, as.name(package), as.name(request$name))
}

as_code <- function(text) tryCatch(str2lang(text), error = function(error) text)

is_formula <- function(code) is.call(code) && identical(code[[1L]], as.name("~"))

# SimDesign's functions take a row of the design as `condition`, and perhaps `fixed_objects`.
own_arguments <- function(request, fun) {
  options <- request$options
  if (is.character(options[["formula"]]) && is_formula(formula <- as_code(options[["formula"]]))) {
    options[["formula"]] <- formula
  }
  if (is.list(options[["condition"]]) && all(lengths(options[["condition"]]) == 1L)) {
    options[["condition"]] <- as.data.frame(options[["condition"]], optional = TRUE)
  }
  if ("fixed_objects" %in% setdiff(required_of(fun), names(options))) {
    options["fixed_objects"] <- list(NULL)
  }
  options
}

library_call <- function(request, fun, columns) {
  options <- request$options[names(request$options) != "condition"]
  # lavaan takes its model, and the names of columns, as text.
  is_text <- request$workspace$package %in% c("lavaan", "blavaan")
  if (!is_text) options <- lapply(options, library_option, columns)
  names(options)[names(options) == "method_"] <- "method"
  known <- arguments_of(request$name, fun)
  refuse_swallowed(request$name, fun, setdiff(names(options), c("formula", known)))
  if ("conf.level" %in% setdiff(known, names(options))) options$conf.level <- request$level
  takes_data <- "data" %in% known
  formula <- options[names(options) == "formula"]
  if (!"formula" %in% known) names(formula) <- rep("", length(formula))
  # A generic chooses its method by its first argument, whatever that is called.
  if (length(formula) && is_generic(fun)) names(formula) <- ""
  names_columns <- any(unlist(lapply(options, all.vars)) %in% columns)
  data <- if (length(formula) || (takes_data && !(is_generic(fun) && names_columns))) {
    list(data = quote(simulated_data))
  } else if (!names_columns) {
    list(quote(simulated_data))
  }
  as.call(c(function_name(request), formula, data, options[names(options) != "formula"]))
}

# Text is R code if it is a formula, a function's call, or an expression in the columns.
library_option <- function(value, columns) {
  if (!is.character(value) || length(value) != 1L) return(value)
  code <- as_code(value)
  if (is.character(code)) return(code)
  if (head_of(code) == "=") return(value)
  variables <- all.vars(code)
  in_columns <- length(variables) && all(variables %in% columns)
  is_a_call <- grepl("^[[:alpha:].][[:alnum:]._:]*[(]", value)
  if (is_formula(code) || in_columns || is_a_call) code else value
}

# Many functions take `...` and never look at it. Their other methods only hand it on to the default.
refuse_swallowed <- function(name, fun, options) {
  if (!length(options) || is.primitive(fun)) return()
  methods <- list(fun)
  if (is_generic(fun)) {
    known <- or_null(rownames(attr(utils::.S3methods(name, envir = environment(fun)), "info")))
    methods <- lapply(c("default", substring(known, nchar(name) + 2L)), method_of, name, fun)
    if (any(vapply(methods, is.null, NA))) return()
  }
  mentions <- function(method, words) {
    code <- c(deparse(body(method)), unlist(lapply(formals(method), deparse)))
    any(words %in% unlist(strsplit(code, "[^[:alnum:]._]+")))
  }
  ways <- c("...", "..1", "...length", "...elt", "match.call", "sys.call", "environment")
  uses_dots <- vapply(methods, mentions, NA, c(ways, "NextMethod", "standardGeneric"))
  hands_on <- vapply(methods, mentions, NA, paste0(name, c("", ".default")))
  if (uses_dots[1L] || any(uses_dots & !hands_on)) return()
  arguments <- unique(unlist(lapply(methods, function(each) names(formals(each)))))
  for (option in options[is.na(charmatch(options, arguments))]) {
    refuse(name, " has no option '", option, "', and would ignore it")
  }
}

method_of <- function(class, name, generic) {
  utils::getS3method(name, class, optional = TRUE, envir = environment(generic))
}

is_generic <- function(fun) "UseMethod" %in% all.names(body(fun))

arguments_of <- function(name, fun) {
  methods <- if (is_generic(fun)) lapply(c("formula", "default"), method_of, name, fun)
  functions <- Filter(is.function, c(fun, methods))
  unique(unlist(lapply(functions, function(each) names(formals(args(each))))))
}

required_of <- function(fun) {
  names(Filter(function(default) identical(default, quote(expr = )), as.list(formals(args(fun)))))
}
