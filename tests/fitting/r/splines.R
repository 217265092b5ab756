# Rscript splines.R > splines.json
library(splines)
set.seed(1)
x <- round(rexp(23), 3)
new <- c(-0.5, 0.3, 9)
calls <- c(
  "bs(x, df=6)", "bs(x)", "bs(x, knots=c(0.5, 1), degree=2)", "bs(x, df=3, degree=1)",
  "ns(x)", "ns(x, 2)", "ns(x, df=5)", "ns(x, knots=c(0.5, 1), Boundary.knots=c(0.2, 2))",
  "ns(x, df=3, Boundary.knots=c(0.2, 2))", "poly(x, 3)", "poly(x, 2, raw=TRUE)"
)
bases <- lapply(calls, function(text) {
  basis <- eval(parse(text = text))
  list(at_x = unclass(basis)[, ], at_new = unclass(suppressWarnings(predict(basis, new)))[, ])
})
names(bases) <- calls
cat(jsonlite::toJSON(list(x = x, new = new, bases = bases), digits = 12), "\n")
