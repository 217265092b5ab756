replicates: 20
parameters: {n: 10}
data:
  X: normal(0, 1)
estimands: {m: 0}
estimators:
  own: "own.py:positive_mean"
measures: {share: mean(not failed and estimate > 0)}
