description: Four ways to impute under the normal linear model (van Buuren 2018, section 3.2.3)
aims: >-
  Show that imputing a prediction, with or without noise, gives intervals that are too short, and
  that drawing the regression's parameters as well mends them.
seed: 2018
replicates: 10000

grid:
  lost: [y, x]

parameters: {n: 50}

data:
  full_x: round(10*normal(5, 3))/10
  full_y: round(10*(5.49 - 0.29*full_x + normal(0, 0.86)))/10
  gap: bernoulli(0.5)
  X: where(gap and lost == "x", missing, full_x)
  Y: where(gap and lost == "y", missing, full_y)

estimands:
  X: -0.29

estimators:
  norm.predict: {method: ols, formula: Y ~ X, impute: 5, imputation: norm.predict}
  norm.nob: {method: ols, formula: Y ~ X, impute: 5, imputation: norm.nob}
  norm: {method: ols, formula: Y ~ X, impute: 5, imputation: norm}
  norm.boot: {method: ols, formula: Y ~ X, impute: 5, imputation: norm.boot}
  Listwise: {method: ols, formula: Y ~ X}

published:
  source: van Buuren (2018), Flexible Imputation of Missing Data, second edition
  tables:
    - {file: published/van_buuren_2018_imputation.csv, title: Tables 3.1 and 3.2}

expect:
  replicates: 1000
  that:
    - name: Bayesian draws cover at the nominal rate
      estimator: norm
      coverage: 0.95
    - name: Predictions alone do not
      estimator: norm.predict
      coverage: {below: 0.75}
