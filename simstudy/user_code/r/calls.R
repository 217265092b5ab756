# Calling a user's function once for each replicate. Each reply is written as soon as it is known,
# so that a crash or a time-out loses nothing, and shows which replicate caused it.

estimate <- function(request) {
  fun <- find_function(request)
  is_library <- !is.null(request$workspace$package)
  by_formula <- is_library && "formula" %in% names(request$options)
  call <- NULL
  each_replicate(request, function(data, frame) {
    frame$simulated_data <- if (is.raw(data)) unserialize(data) else data
    if (is_library) {
      list2env(c(request$options[["condition"]], as.list(frame$simulated_data)), frame)
      if (is.null(call)) call <<- library_call(request, fun, ls(frame))
    } else if (is.null(call)) {
      data <- structure(list(quote(simulated_data)), names = request$data_argument)
      call <<- as.call(c(as.name(request$name), data, own_arguments(request, fun)))
    }
    result <- eval(call, frame)
    read_result(result, request$level, by_formula)
  })
}

generate <- function(request) {
  call <- as.call(c(function_name(request), own_arguments(request, find_function(request))))
  each_replicate(request, function(data, frame) {
    made <- eval(call, frame)
    list(columns = columns_of(made), whole = serialize(made, NULL, xdr = FALSE))
  })
}

each_replicate <- function(request, use) {
  replies <- open_replies()
  on.exit(close(replies))
  write_reply(NULL, replies) # The clock of the first replicate starts here.
  replicates <- request$replicates
  global <- globalenv()
  has_traceback <- FALSE
  notes <- NULL
  note <- function(name, text) notes <<- replace(as.list(notes), name, list(text))
  on_warning <- function(warning) {
    is_notice <- inherits(warning, c("deprecatedWarning", "lifecycle_warning_deprecated"))
    if (!is_notice && is.null(notes$warning)) note("warning", message_of(warning))
    tryInvokeRestart("muffleWarning")
  }
  on_message <- function(message) tryInvokeRestart("muffleMessage")
  on_error <- function(error) {
    calls <- users_calls(sys.calls())
    note("place", utils::tail(Filter(nzchar, vapply(calls, place_of, "")), 1L))
    if (!has_traceback) note("traceback", traceback_of(calls, error))
  }
  finish <- function(value) {
    if (!any(getAllConnections() == unclass(replies))) replies <<- open_replies()
    write_reply(list(value, notes), replies)
    notes <<- NULL
  }
  on_failure <- function(error) {
    has_traceback <<- TRUE
    note(if (inherits(error, "malformed")) "malformed" else "error", message_of(error))
    finish(NULL)
  }
  # Setting handlers costs more than a quick function does, so only an error renews them.
  at <- 0L
  while (at < length(replicates)) {
    tryCatch(
      withCallingHandlers(
        while (at < length(replicates)) {
          replicate <- replicates[[at <- at + 1L]]
          global$.Random.seed <- replicate[[1L]]
          value <- use(replicate[[2L]], new.env(FALSE, global))
          finish(value)
        },
        warning = on_warning, message = on_message, error = on_error
      ),
      error = on_failure
    )
  }
}

message_of <- function(condition) {
  enc2utf8(trimws(paste(conditionMessage(condition), collapse = " ")))
}

users_calls <- function(calls) {
  heads <- vapply(calls, head_of, "")
  start <- max(which(heads == "use"), 0L)
  handling <- which(heads %in% c(".handleSimpleError", "h") & seq_along(heads) > start)
  calls <- calls[seq_len(min(handling, length(calls)) - 1L)][-seq_len(start)]
  Filter(function(call) !identical(call, quote(eval(call, frame))), calls)
}

place_of <- function(call) {
  where <- attr(call, "srcref")
  file <- attr(where, "srcfile")$filename
  if (length(file) && nzchar(file)) sprintf("%s:%d", basename(file), where[1L]) else ""
}

traceback_of <- function(calls, error) {
  lines <- vapply(utils::head(calls, 60L), function(call) {
    place <- place_of(call)
    attributes(call) <- NULL
    text <- substr(paste(trimws(deparse(call, nlines = 3L)), collapse = " "), 1L, 150L)
    if (nzchar(place)) paste(text, "at", place) else text
  }, "")
  lines <- sprintf("  %d: %s", seq_along(lines), lines)
  lines <- c("Traceback in R (most recent call last):", lines)
  enc2utf8(paste(c(lines, paste("Error:", message_of(error)), ""), collapse = "\n"))
}

# The variables of what a process returned, for estimators that are not written in R.
columns_of <- function(made) {
  if (is.matrix(made)) made <- as.data.frame(made)
  if (is.atomic(made) && length(made)) made <- list(x = made)
  if (!is.list(made) || !length(made)) {
    malformed("must return a data frame, a matrix, a list or a vector, not ", class(made)[1L])
  }
  if (is.null(names(made))) names(made) <- paste0("V", seq_along(made))
  columns <- list()
  for (at in seq_along(made)) {
    name <- enc2utf8(names(made)[at])
    value <- .subset2(made, at)
    if (is.character(value)) value <- factor(value)
    if (is.factor(value)) {
      codes <- as.double(unclass(value))
      columns[[length(columns) + 1L]] <- list(name, codes, enc2utf8(levels(value)))
    } else if (typeof(value) %in% c("double", "integer", "logical")) {
      value <- unclass(value)
      for (part in seq_len(NCOL(value))) {
        label <- if (NCOL(value) > 1L) paste0(name, part) else name
        numbers <- if (is.matrix(value)) value[, part] else value
        columns[[length(columns) + 1L]] <- list(label, as.double(numbers), NULL)
      }
    }
  }
  columns
}
