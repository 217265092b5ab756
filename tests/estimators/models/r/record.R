# What the other scripts share. Run each in this folder: Rscript glm.R writes glm.json.
set.seed(1)
data <- list()
fits <- list()

# `columns` names the data's column for each part of the model, such as x, weights or cluster.
record <- function(title, data_set, method, columns, options, ...) {
  fits[[title]] <<- list(data = data_set, method = method, columns = columns, options = options,
                         expected = lapply(list(...), unname))
}

errors <- function(covariance) sqrt(diag(as.matrix(covariance)))

save_as <- function(name, packages) {
  versions <- lapply(setNames(nm = c("base", packages)), function(p) format(packageVersion(p)))
  json <- function(x) jsonlite::toJSON(x, auto_unbox = TRUE, digits = NA, dataframe = "columns")
  lines <- function(x) paste0('"', names(x), '": ', sapply(x, json), collapse = ",\n")
  cat('{"versions": ', json(versions), ',\n"data": {\n', lines(data), '},\n"fits": {\n',
      lines(fits), "}}\n", sep = "", file = paste0(name, ".json"))
}
