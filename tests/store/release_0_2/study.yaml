replicates: 60
grid: {size: [1, 2, 3], adjust: [1, 0, 2]}
rows: {firm: 4, year: crossed(5)}
data:
  X: normal(0, size)
  Y: where(bernoulli(0.001), missing, X + normal(0, 1))
  LX: lag(X)
  responder: not is_missing(Y) and Y > 0
  guarded: where(is_missing(Y), 0, Y > 0 and X > 0) + (0 < Y < 1)
keep: bernoulli(0.99)
estimands:
  m: mean(X) + sum(where(adjust > 0, X, 1))
estimators:
  plain: {estimate: mean(X)}
  line: {estimate: "mean(LX, among=LX > -1 and X > -1)"}
  guarded: {estimate: "mean(guarded, among=not is_missing(Y))"}
  responder: {estimate: "mean(responder, among=not is_missing(responder))"}
  lagged: {estimate: "mean(lag(X), among=not is_missing(lag(X)))"}
  weighted: {steps: {w: "where(size != 2 or adjust != 0, abs(X), 1)"}, estimate: sum(w*X)/sum(w)}
measures: {share: mean(not failed and estimate > 0)}
