description: Dose and alliance effects in a therapy trial whose outcomes are missing at random
aims: >
  Compare complete cases with multiple imputation in a trial shaped like the one that Ginestet,
  Emsley and Landau (2017) analyse. Two terms are endogenous, randomisation and its products with
  the baseline variables are the instruments, and patients who attend few sessions or form a poor
  alliance are the likeliest to be lost. The coefficients are illustrative, not the trial's.
seed: 2017
replicates: 1000

grid:
  n: [207, 2000]

parameters:
  per_session: -2.4              # change in symptoms for a session at the best alliance, 0
  modification: -1.3

data:
  baseline: normal(0, 1)
  education: normal(0, 1)
  centre: bernoulli(0.5)
  R: bernoulli(0.5)
  U: normal(0, 1)                # unmeasured: raises attendance, alliance and symptoms alike
  sessions: R*(14 + 2*baseline - 2*centre + 2*U + normal(0, 2))
  alliance: R*(-3 + 0.5*education + 0.6*centre + 0.4*U + normal(0, 0.5))
  symptoms: >
    60 + 6*baseline - education + 3*centre + per_session*sessions
    + modification*sessions*alliance + 8*U + normal(0, 8)
  lost: bernoulli(expit(-1.3 + 0.3*baseline - R*(0.25*(sessions - 13) + 0.5*(alliance + 2.7))))
  Y: where(lost, missing, symptoms)

estimands:
  sessions: per_session
  sessions:alliance: modification

estimators:
  OLS imputed:
    method: ols
    formula: &model >
      Y ~ baseline + education + centre
      + [sessions + sessions:alliance ~ R + R:(baseline + education + centre)]
    impute: 20
  TSLS complete cases:
    method: tsls
    formula: *model
  TSLS imputed:
    method: tsls
    formula: *model
    impute: 20
  SPSL imputed:
    method: spsl
    formula: *model
    impute: 20

expect:
  replicates: 50                 # a quick guard; `simstudy run` measures the coverage closely
  that:
    - name: TSLS with imputation covers at the nominal rate in a large trial
      estimator: TSLS imputed
      where: n == 2000
      coverage: 0.95
