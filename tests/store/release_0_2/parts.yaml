replicates: 40
grid: {adjust: [0, 1]}
parameters: {n: 10}
data:
  X: normal(0, 1)
estimands: {m: 0}
estimators:
  weighted: {estimate: "sum(X) / sum(where(adjust, abs(X), 1))"}
