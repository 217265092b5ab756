description: An instrument removes the bias that a hidden confounder gives OLS
seed: 1
replicates: 2000
grid: {n: [200, 1000], confounding: [0, 0.5]}
data:
  Z, U: normal(0, 1)
  X: 0.5*Z + U + normal(0, 1)
  Y: 2*X + confounding*U + normal(0, 1)
estimands: {X: 2}
estimators: {OLS: {method: ols, formula: Y ~ X}, TSLS: {method: tsls, formula: Y ~ X | Z}}
