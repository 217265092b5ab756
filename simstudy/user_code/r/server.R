# The program of simstudy's R process. It needs nothing beyond R itself, and ends with its input.
# Its own code stays out of the global environment, which belongs to the user's.

local(envir = new.env(parent = .BaseNamespaceEnv), {
  files <- Sys.getenv("SIMSTUDY_R_FILES")
  code <- Sys.getenv("SIMSTUDY_R_CODE")
  for (part in setdiff(dir(code, "[.]R$"), "server.R")) {
    sys.source(file.path(code, part), environment(), keep.source = FALSE)
  }

  # An .Renviron may have moved R's temporary folder to where nothing would remove it.
  if (Sys.getenv("TMPDIR") != files && !length(dir(tempdir(), all.files = TRUE, no.. = TRUE))) {
    unlink(tempdir(), recursive = TRUE)
    Sys.setenv(TMPDIR = files)
    tempdir(check = TRUE)
  }

  # In the C locale, R cannot open a file whose path has other letters than ASCII's.
  for (locale in c("C.UTF-8", "en_US.UTF-8")) {
    if (Sys.getlocale("LC_CTYPE") %in% c("C", "POSIX")) or_null(Sys.setlocale("LC_CTYPE", locale))
  }

  # The order of a factor's levels, and so its reference, must be the same on every machine.
  Sys.setlocale("LC_COLLATE", "C")
  options(keep.source = TRUE, keep.parse.data = FALSE)

  # Connections are opened anew each time, since users' scripts often close them all.
  with_file <- function(name, mode, use) {
    connection <- file(name, mode)
    on.exit(try(close(connection), silent = TRUE))
    use(connection)
  }

  write_reply <- function(value, connection) {
    serialize(value, connection, xdr = FALSE, version = 2L)
    flush(connection)
  }

  open_replies <- function() file(file.path(files, "replies"), "ab")

  reply <- function(value) {
    force(value)
    with_file(file.path(files, "replies"), "ab", function(to) write_reply(value, to))
  }

  answer <- function(request) {
    switch(request$command,
      survey = reply(survey(request$file)),
      versions = reply(versions(request$packages)),
      describe = reply(describe(request)),
      prepare = reply(prepare(request)),
      estimate = estimate(request),
      generate = generate(request)
    )
  }

  while (length(with_file("stdin", "r", function(input) readLines(input, 1L)))) {
    tryCatch(
      answer(with_file(file.path(files, "request"), "rb", unserialize)),
      error = function(error) reply(list(refusal = enc2utf8(conditionMessage(error))))
    )
    # This is the real output, whatever sink() has diverted.
    writeLines("<simstudy: finished>", getConnection(1L))
    flush(getConnection(1L))
  }
})
