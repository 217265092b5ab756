description: The bias of the within estimator in a dynamic panel (Nickell)
aims: Show that fixed effects bias an autoregression in short panels, and that instruments do not.
replicates: 2000

grid:
  T: [3, 10]                     # periods in the regression
  rho: [0.2, 0.5]

parameters:
  spread: (1 - rho^T) / (T*(1 - rho))
  nickell: -(1 + rho)/(T - 1) * (1 - spread) / (1 - 2*rho*(1 - spread)/((1 - rho)*(T - 1)))

rows:
  firm: 500
  year: crossed(15 + T)
data:
  Y: rho*lag(Y, start=0) + per(firm, normal(0, 1)) + normal(0, 1)
  previous: lag(Y, start=0)
keep: year > 15                  # a burn-in

estimands:
  previous: rho

estimators:
  Within: {method: ols, formula: Y ~ previous, absorb: firm, cluster: firm}
  Anderson-Hsiao:
    steps:
      change: previous - lag(previous)
      fit: {method: tsls, formula: "Y - previous ~ 0 + [change ~ lag(previous)]", cluster: firm}
    estimate: estimate(fit)
    se: se(fit)

expect:                          # both are limits in the number of firms, which 500 come close to
  - name: the within estimator has Nickell's bias
    estimator: Within
    bias: nickell
  - name: instruments remove it
    estimator: Anderson-Hsiao
    where: T == 10
    median_bias: 0
    coverage: 0.95
