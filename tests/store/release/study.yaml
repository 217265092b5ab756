description: A store of format 1 with methods that have been corrected since, and a truth that varies
seed: 2
replicates: 10
grid: {n: [40, 60]}
parameters: {effect: 1}
data:
  Z: normal(0, 1)
  X: Z + normal(0, 1)
  Y: 0.2*X + normal(0, 1)
  W: where(uniform(0, 1) < 0.2, missing, X)
estimands: {X: effect*mean(X), W: 0.2}
estimators:
  OLS: {method: ols, formula: Y ~ X, se: robust}
  own: "own.py:slope"
  imputed: {method: ols, formula: Y ~ W, impute: 3}
  Bayes: {method: bayes_iv, formula: "Y ~ [X ~ Z]", sweeps: 20, warmup: 10, chains: 2}
