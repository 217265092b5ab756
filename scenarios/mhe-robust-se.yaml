description: Robust standard errors in a small, unbalanced sample (Angrist and Pischke)
aims: Show how biased and noisy robust errors are with three treated units, and what taking the larger of two gains.
replicates: 100000

grid:
  sigma: [0.5, 0.85, 1]          # the SD of the controls; that of the treated is 1

parameters:
  n: 30

data:
  D: subject() > 27
  Y: normal(0, where(D, 1, sigma))

estimands:
  D: 0

estimators:
  Conventional: &usual {method: ols, formula: Y ~ D}
  HC0: &hc0 {<<: *usual, se: hc0}
  HC1: &hc1 {<<: *usual, se: hc1}
  HC2: &hc2 {<<: *usual, se: hc2}
  HC3: &hc3 {<<: *usual, se: hc3}
  maxHC0: &larger
    steps: {usual: *usual, robust: *hc0}
    estimate: estimate(usual, D)
    se: max(se(usual, D), se(robust, D))
    df: n - 2
  maxHC1: {<<: *larger, steps: {usual: *usual, robust: *hc1}}
  maxHC2: {<<: *larger, steps: {usual: *usual, robust: *hc2}}
  maxHC3: {<<: *larger, steps: {usual: *usual, robust: *hc3}}

measures:
  sd_of_se: sd(se)
  rejection_normal: mean(abs(estimate/se) > normal_quantile(0.975))

published:
  source: >
    Angrist and Pischke (2009), Mostly Harmless Econometrics, Table 8.1.1, as run again in the
    repository vikjam/mostly-harmless-replication
  tables: {file: published/angrist_pischke_table8_1_1.csv, title: Table 8.1.1}
