# Calling a user's function once for each replicate. Each reply is written as soon as it is known,
# so that a crash or a time-out loses nothing, and shows which replicate caused it.

estimate <- function(request) {
  fun <- find_function(request)
  is_library <- !is.null(request$workspace$package)
  by_formula <- is_library && "formula" %in% names(request$options)
  call <- NULL
  codes <- lapply(request$read, parse_code)
  each_replicate(request, function(replicate, frame) {
    frame$simulated_data <- data_set(replicate[[2L]])
    if (is_library) {
      list2env(c(request$options[["condition"]], as.list(frame$simulated_data)), frame)
      if (is.null(call)) call <<- library_call(request, fun, ls(frame))
    } else if (is.null(call)) {
      data <- structure(list(quote(simulated_data)), names = request$data_argument)
      call <<- as.call(c(as.name(request$name), data, own_arguments(request, fun)))
    }
    result <- eval(call, frame)
    if (is.null(request$wanted)) return(read_result(result, request$level, by_formula))
    if (request$wanted == "column") return(as_column(result))
    list(
      switch(request$wanted,
        results = read_result(result, request$level, by_formula),
        any_results = or_null(read_result(result, request$level, by_formula))
      ),
      lapply(codes, read_by_code, list(fit = result, data = frame$simulated_data), frame),
      lapply(replicate[-(1:2)], function(new) predict_rows(result, data_set(new)))
    )
  })
}

# A data frame; or the object that a process made, perhaps with other rows and some other columns.
data_set <- function(given) {
  if (is.raw(given)) return(unserialize(given))
  if (is.object(given)) return(given)
  data <- rows_of(unserialize(given$whole), given$rows, given$size)
  if (length(given$columns) && !is.list(data)) {
    data <- if (is.matrix(data)) with_columns(data, given$columns) else given$columns[["x"]] %||% data
  } else {
    for (name in names(given$columns)) data[[name]] <- of_its_kind(given$columns[[name]], data[[name]])
  }
  data
}

`%||%` <- function(value, otherwise) if (is.null(value)) otherwise else value

rows_of <- function(data, rows, size) {
  if (is.list(data)) {
    data <- unclass(whole <- data)
    data[] <- lapply(data, rows_of, rows, size)
    if (is.data.frame(whole)) attr(data, "row.names") <- .set_row_names(length(rows))
    return(`oldClass<-`(data, oldClass(whole)))
  }
  if (NROW(data) != size) data else if (is.matrix(data)) data[rows, , drop = FALSE] else data[rows]
}

with_columns <- function(matrix, columns) {
  known <- colnames(matrix) %||% paste0("V", seq_len(ncol(matrix)))
  for (name in names(columns)) {
    if (name %in% known) {
      matrix[, match(name, known)] <- columns[[name]]
    } else {
      matrix <- cbind(matrix, do.call(cbind, columns[name]))
    }
  }
  matrix
}

of_its_kind <- function(new, old) {
  if (is.character(old) && is.factor(new)) return(as.character(new))
  if (is.ordered(old) && is.factor(new)) return(as.ordered(new))
  if (is.logical(old) && all(new %in% c(0, 1, NA))) as.logical(new) else new
}

as_column <- function(value) {
  if (!is.factor(value) && !are_numbers(value)) malformed("it is not numbers but ", class(value)[1L])
  as.double(value)
}

parse_code <- function(text) parse(text = text, keep.source = FALSE)

read_by_code <- function(code, variables, frame) {
  value <- eval(code, variables, frame)
  if (!are_numbers(value)) malformed(deparse1(code[[1L]]), " gives ", class(value)[1L], ", not numbers")
  list(as.double(value), enc2utf8(as.character(names(value))))
}

generate <- function(request) {
  call <- as.call(c(function_name(request), own_arguments(request, find_function(request))))
  each_replicate(request, function(replicate, frame) {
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
          value <- use(replicate, new.env(FALSE, global))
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
