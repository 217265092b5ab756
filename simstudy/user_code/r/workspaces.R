# Each file, or package, gets the global environment to itself while its function is called: its
# variables, attached packages and options. What else a worker runs then changes no result.

spaces <- new.env()
current <- NULL
from_profile <- as.list(globalenv(), all.names = TRUE)

refuse <- function(...) stop(..., call. = FALSE)

missing_package <- function(package) {
  sprintf(
    "the R package %s is not installed; install it in R with install.packages(\"%s\")",
    package, package
  )
}

find_function <- function(request) {
  enter(request$workspace)
  package <- request$workspace$package
  get0(request$name, if (is.null(package)) globalenv() else asNamespace(package), mode = "function")
}

# A package that a function names with :: would otherwise be loaded within a replicate's time limit.
prepare <- function(request) {
  find_function(request)
  for (package in request$packages) suppressMessages(loadNamespace(package))
}

enter <- function(workspace) {
  if (!identical(current$key, workspace$key)) {
    leave()
    current <<- list(key = workspace$key, search = search(), options = options())
    if (dir.exists(workspace$folder)) setwd(workspace$folder)
    saved <- spaces[[workspace$key]]
    withCallingHandlers(
      suppressPackageStartupMessages(if (is.null(saved)) fill(workspace) else restore(saved)),
      error = function(error) current$key <<- "broken"
    )
  }
}

leave <- function() {
  if (is.null(current)) return()
  attached <- setdiff(search(), current$search)
  now <- options()
  changed <- names(now)[!mapply(identical, now, current$options[names(now)])]
  spaces[[current$key]] <- list(
    variables = as.list(globalenv(), all.names = TRUE),
    attached = sapply(attached, as.environment, simplify = FALSE),
    options = now[changed],
    folder = getwd()
  )
  rm(list = ls(globalenv(), all.names = TRUE), envir = globalenv())
  for (name in attached) suppressWarnings(detach(name, character.only = TRUE, force = TRUE))
  # Options that did not exist before are left, as packages set theirs only once.
  options(current$options[intersect(changed, names(current$options))])
}

restore <- function(saved) {
  for (name in rev(names(saved$attached))) {
    if (startsWith(name, "package:")) {
      attachNamespace(sub("package:", "", name))
    } else {
      attach(saved$attached[[name]], name = name, warn.conflicts = FALSE)
    }
  }
  list2env(saved$variables, globalenv())
  options(saved$options)
  setwd(saved$folder)
}

fill <- function(workspace) {
  list2env(from_profile, globalenv())
  # Whatever a file draws as it is loaded is the same on every worker.
  set.seed(1L, "default", "default", "default")
  withCallingHandlers(
    if (is.null(workspace$package)) {
      run_file(workspace$file)
    } else {
      library(workspace$package, character.only = TRUE, warn.conflicts = FALSE)
    },
    packageNotFoundError = function(error) refuse(missing_package(error$package))
  )
}

parse_file <- function(file) {
  bytes <- readBin(file, "raw", file.size(file))
  if (paste(bytes[1:2], collapse = "") %in% c("fffe", "feff")) {
    bytes <- iconv(list(bytes), "UTF-16", "UTF-8", toRaw = TRUE)[[1L]]
  }
  if (any(bytes == 0L)) refuse("its encoding is not known; save it as UTF-8")
  if (identical(bytes[1:3], as.raw(c(0xef, 0xbb, 0xbf)))) bytes <- bytes[-(1:3)]
  text <- rawToChar(bytes)
  text <- iconv(text, if (validUTF8(text)) "UTF-8" else "latin1", "UTF-8")
  lines <- strsplit(text, "\r\n|\r|\n")[[1L]]
  parse(text = lines, srcfile = srcfilecopy(basename(file), lines), encoding = "UTF-8")
}

run_file <- function(file) {
  statements <- parse_file(file)
  for (at in seq_along(statements)) {
    withCallingHandlers(
      eval(statements[[at]], globalenv()),
      error = function(error) {
        if (!inherits(error, "packageNotFoundError")) {
          line <- attr(statements, "srcref")[[at]][1L]
          refuse(sprintf("%s (%s:%d)", conditionMessage(error), basename(file), line))
        }
      }
    )
  }
}
