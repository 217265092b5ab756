description: Linear IV estimators as a fixed total strength is spread over ever more instruments
aims: >
  Show that two-stage least squares drifts towards OLS as instruments are added, that LIML, Fuller
  and JIVE stay centred, and that only the Anderson-Rubin set keeps its level throughout.
seed: 1994
replicates: 10000

grid:
  k: [2, 5, 10, 20, 50]          # instruments
  concentration: [15, 60]        # their total strength; the first-stage F is near 1 + concentration/k

parameters:
  n: 500
  beta: 1
  rho: 0.6                       # correlation of the two errors
  slope: sqrt(concentration / (n*k))

data:
  Z[k]: normal(0, 1)
  u, v: mvnormal([0, 0], [[1, rho], [rho, 1]])
  X: slope*sum(Z) + v
  Y: beta*X + u

estimands:
  X: beta

estimators:
  OLS:
    method: ols
    formula: Y ~ X
  TSLS:
    method: tsls
    formula: Y ~ [X ~ Z]
  LIML:                          # LIML and JIVE have no mean: read their median bias
    method: liml
    formula: Y ~ [X ~ Z]
  Fuller:
    method: fuller
    formula: Y ~ [X ~ Z]
  JIVE:
    method: jive
    formula: Y ~ [X ~ Z]
  Anderson-Rubin:
    method: anderson_rubin
    formula: Y ~ [X ~ Z]

expect:
  replicates: 2000
  that:
    - name: the Anderson-Rubin set is exact
      estimator: Anderson-Rubin
      where: concentration == 60
      coverage: 0.95
    - name: TSLS drifts as instruments are added
      estimator: TSLS
      where: concentration == 60
      median_bias: {increases_with: k}
    - name: LIML and Fuller stay centred
      estimator: [LIML, Fuller]
      where: concentration == 60
      median_bias: {between: [-0.05, 0.05]}
