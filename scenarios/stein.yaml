# Ginestet, Emsley and Landau (2017). The variances make Var(S) = Var(Y) = 1, so that kappa is the
# correlation of S with its instruments and eta its correlation with the confounder U.
description: OLS, TSLS and their Stein-like mixture under weak instruments
aims: >-
  Find out whether mixing OLS into TSLS lowers the error of a treatment effect,
  as the instruments weaken and the confounding grows.
seed: 2017
replicates: 100000

grid:
  n: [100, 300, 500]
  kappa: [0.01, 0.25, 0.5]
  eta: [0, 0.25, 0.5]

parameters:
  beta: 0.25
  var_s: 1 - kappa^2 - eta^2
  var_y: 0.91875 - 0.05625*kappa - 1.5*eta^2

data:
  B: normal(0, var=0.3)
  R: bernoulli(0.5)
  U: normal(0, 1)
  S: kappa*(B + R + R*B) + eta*U + normal(0, var=var_s)
  Y: B/4 + beta*S + eta*U + normal(0, var=var_y)

estimands:
  S: beta

estimators:
  OLS:
    method: ols
    formula: Y ~ 0 + B + S
  TSLS:
    method: tsls
    formula: Y ~ 0 + B + [S ~ R + R:B]
  SPSL:
    method: spsl
    formula: Y ~ 0 + B + [S ~ R + R:B]

expect:
  replicates: 10000
  that:
    - name: without confounding, OLS is unbiased and its intervals cover
      estimator: OLS
      where: eta == 0
      bias: 0
      coverage: 0.95
    - name: without confounding, OLS beats SPSL
      estimator: OLS
      where: eta == 0
      rmse: {below: SPSL}
    - name: confounding biases OLS
      estimator: OLS
      where: kappa == 0.5
      bias: {increases_with: eta}
    - name: with strong instruments, TSLS intervals cover
      estimator: TSLS
      where: kappa == 0.5 and n == 500
      coverage: {between: [0.93, 0.97]}
    - name: SPSL beats TSLS in 25 of the 27 cells
      estimator: SPSL
      where: not (kappa == 0.5 and eta == 0.5 and n >= 300)
      rmse: {below: TSLS}
    - name: TSLS beats SPSL in the other two, against the paper's claim
      estimator: SPSL
      where: kappa == 0.5 and eta == 0.5 and n >= 300
      rmse: {above: TSLS}
    - name: with strong instruments and confounding, SPSL moves towards TSLS as n grows
      estimator: SPSL
      where: kappa == 0.5 and eta == 0.5
      ols_weight_mean: {decreases_with: n}
      abs_bias: {below: OLS, decreases_with: n}
