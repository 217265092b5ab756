# What a function takes, and what its files and packages hold, for checks before any work.

describe <- function(request) {
  fun <- find_function(request)
  package <- request$workspace$package
  if (is.null(fun)) {
    names <- if (is.null(package)) c(utils::lsf.str(globalenv())) else getNamespaceExports(package)
    return(list(choices = as.character(names)))
  }
  defaults <- as.list(formals(args(fun)))
  arguments <- if (is.null(package)) names(defaults) else arguments_of(request$name, fun)
  list(
    arguments = as.character(arguments),
    required = as.character(required_of(fun)),
    numbers = as.character(names(Filter(is.numeric, defaults))),
    optional = intersect(all.names(body(fun)), c("missing", "match.call", "hasArg"))
  )
}

readers <- "^(read[._][a-z0-9]+|readRDS|readLines|fread|load|scan|dget)$"

# The fields but the last are those of a Statement in reach.py.
survey <- function(file) lapply(parse_file(file), function(code) {
  calls <- calls_in(code)
  named <- function(...) Filter(function(call) head_of(call) %in% c(...), calls)
  firsts <- function(calls) {
    as.character(unlist(lapply(calls, function(call) {
      first <- if (length(call) > 1L && is.null(call$character.only)) call[2L][[1L]]
      if (is.name(first) || is.character(first)) as.character(first)
    })))
  }
  is_definition <- head_of(code) %in% c("<-", "=") && !is.call(code[[2L]])
  is_function <- is_definition && head_of(code[[3L]]) == "function"
  parts <- c(list(code), unlist(lapply(calls, parts_of)))
  strings <- unlist(Filter(is.character, parts))
  patterns <- vapply(named("paste0", "file.path"), pattern_of, "")
  open_ended <- named("mget", "lsf.str", "parse", "str2lang", "as.name", "as.symbol", "globalenv")
  by_name <- named("get", "get0", "do.call", "match.fun", "call", "getFunction")
  reading <- Filter(function(call) any(grepl(readers, all.names(call[[1L]]))), calls)
  list(
    text = text_of(if (is_definition) call("<-", code[[2L]], code[[3L]]) else code),
    defines = if (is_definition) as.character(code[[2L]]) else character(),
    words = as.character(Filter(is.name, parts)),
    runs = if (is_function) character() else vapply(calls, head_of, ""),
    texts = enc2utf8(as.character(c(strings, patterns))),
    packages = firsts(named("::", ":::", "library", "loadNamespace")),
    optional = firsts(named("require", "requireNamespace")),
    looks_up = length(open_ended) > 0L || !all(vapply(by_name, names_its_target, NA)),
    computes_a_path = any(vapply(reading, computes_its_path, NA))
  )
})

text_of <- function(code) {
  control <- c("keepInteger", "keepNA", "digits17", "niceNames")
  enc2utf8(paste(deparse(code, 500L, control = control), collapse = "\n"))
}

head_of <- function(code) if (is.call(code) && is.name(code[[1L]])) as.character(code[[1L]]) else ""

parts_of <- function(call) {
  parts <- as.list(call)
  if (head_of(call) == "function") parts <- c(as.list(call[[2L]]), parts[3L])
  parts[!vapply(parts, function(part) identical(part, quote(expr = )), TRUE)]
}

calls_in <- function(code) {
  calls <- Filter(is.call, list(code))
  at <- 0L
  while ((at <- at + 1L) <= length(calls)) calls <- c(calls, Filter(is.call, parts_of(calls[[at]])))
  calls
}

pattern_of <- function(call) {
  parts <- vapply(parts_of(call)[-1L], function(part) if (is.character(part)) part else "*", "")
  paste(parts, collapse = if (head_of(call) == "file.path") "/" else "")
}

names_its_target <- function(call) {
  first <- parts_of(call)[2L][[1L]]
  is.character(first) || (is.name(first) && as.character(first) %in% c("rbind", "cbind", "c"))
}

computes_its_path <- function(call) {
  first <- parts_of(call)[2L][[1L]]
  is_a_file <- !"text" %in% names(call) && !head_of(first) %in% c("textConnection", "system.file")
  is_a_file && is.language(first)
}

# A package from no repository may be edited and installed again under the same version.
versions <- function(packages) {
  found <- lapply(packages, function(package) {
    if (!nzchar(system.file(package = package))) return(NULL)
    about <- utils::packageDescription(package)
    if (!is.null(about$Priority)) return(if (about$Priority == "base") "" else about$Version)
    if (!is.null(about$Repository) || !is.null(about$biocViews)) return(about$Version)
    values <- as.list(asNamespace(package), all.names = TRUE, sorted = TRUE)
    values <- Filter(Negate(is.environment), values[!startsWith(names(values), ".__")])
    compiled <- dir(system.file("libs", package = package), full.names = TRUE, recursive = TRUE)
    texts <- gsub("<pointer: [^>]*>", "", vapply(values, text_of, ""))
    c(about$Version, names(values), texts, tools::md5sum(compiled))
  })
  c(list(R = as.character(getRversion())), structure(found, names = packages))
}
