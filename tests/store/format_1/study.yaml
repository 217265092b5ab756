description: A store of format 1, which every release must open and extend
seed: 1
replicates: 12
grid:
  errors: {normal: "normal(0, 1)", skewed: "gamma(2) - poisson(2) + binomial(4, 0.5) - 2"}
  n: [6, 30]
exclude: [errors == "skewed" and n == 6]
data:
  Z: bernoulli(0.2)              # constant in some small samples, whose fits fail
  X: 0.8*Z + normal(0, 1)        # a weak instrument, so some confidence sets are two rays
  Y: 2*X + errors()
estimands: {X: 2}
estimators:
  TSLS: {method: tsls, formula: Y ~ X | Z}
  AR: {method: anderson_rubin, formula: Y ~ X | Z}
  bootstrapped: {method: ols, formula: Y ~ X, bootstrap: 50}
