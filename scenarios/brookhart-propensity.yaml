description: Which variables belong in a propensity score (Brookhart et al. 2006, Table 1)
aims: >-
  X1 is a confounder, X2 affects only the outcome, and X3 only the exposure. Show that X2 in the
  score lowers the variance, and that X3 raises it.
seed: 2006
replicates: 5000

parameters: {n: 500}

data:
  X1, X2, X3: normal(0, 1)
  A: bernoulli(normal_cdf(0.5*X1 + 0.75*X3))
  Y: poisson(exp(0.5 + 4*(expit(3*X1) - 0.5) + X2 + 0.5*A))

estimands:
  A: 0.5

estimators:
  # The spline is cubic, with its three knots at the quartiles of the score.
  X1:
    steps: {fit: {method: logistic, link: probit, formula: A ~ X1}, score: fitted(fit)}
    <<: &outcome {method: glm, family: poisson, formula: "Y ~ A + bs(score, df=6)"}
  X2:
    steps: {fit: {method: logistic, link: probit, formula: A ~ X2}, score: fitted(fit)}
    <<: *outcome
  X3:
    steps: {fit: {method: logistic, link: probit, formula: A ~ X3}, score: fitted(fit)}
    <<: *outcome
  X1+X2:
    steps: {fit: {method: logistic, link: probit, formula: A ~ X1 + X2}, score: fitted(fit)}
    <<: *outcome
  X1+X3:
    steps: {fit: {method: logistic, link: probit, formula: A ~ X1 + X3}, score: fitted(fit)}
    <<: *outcome
  X2+X3:
    steps: {fit: {method: logistic, link: probit, formula: A ~ X2 + X3}, score: fitted(fit)}
    <<: *outcome
  X1+X2+X3:
    steps: {fit: {method: logistic, link: probit, formula: A ~ X1 + X2 + X3}, score: fitted(fit)}
    <<: *outcome
  None: {method: glm, family: poisson, formula: Y ~ A}

measures:
  bias_x10: 10*bias
  variance_x10: 10*var(estimate)
  mse_x10: 10*mse

published:
  source: Brookhart et al. (2006), as re-run by the RepliSims project
  tables:
    - {file: published/brookhart_2006_table1.csv, title: Table 1 at n = 500}

expect:
  replicates: 500
  that:
    - name: a cause of the outcome alone lowers the variance
      estimator: X1+X2
      sd: {below: X1}
    - name: a cause of the exposure alone raises it
      estimator: X1+X3
      sd: {above: X1}
