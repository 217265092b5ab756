description: Bayesian IV and a naive survival regression under right censoring (Lu 2014, Table 3.1)
aims: >-
  Measure the bias that confounding and measurement error give a censored regression, and how much
  of it the bivariate normal IV model removes, by sample size, censoring and instrument strength.
seed: 2014
replicates: 5000

grid:
  n: [300, 500, 800]
  censoring_rate: [0.25, 0.5, 0.75]
  beta1: [0, -0.5, -1]
  instrument_r2: [0.05, 0.1]

parameters:
  mu_c: -sqrt(0.45 + 2)*normal_quantile(censoring_rate)

data:
  G: normal(0, 1)                # the instrument
  U: normal(0, 1)                # an unmeasured confounder
  W: 0.5 + sqrt(0.1*instrument_r2)*G + 0.2*U + normal(0, var=0.045 - 0.1*instrument_r2)
  X: W + normal(0, var=0.015)    # the exposure, measured with error
  M: 5 + beta1*(W - 0.5) - sqrt(0.05)*U
  Y: M + normal(0, var=0.45)
  C: M + normal(mu_c, var=2)     # built on W, not on X as printed
  time: min(Y, C)
  event: Y <= C

estimands:
  X: beta1

estimators:
  simple:
    method: aft
    formula: Surv(time, event) ~ X
    where: instrument_r2 == 0.05
  normal_iv:
    method: bayes_iv
    formula: Surv(time, event) ~ [X ~ G]
    prior_sd: 100                # the thesis's priors, which are vague in these units
    first_stage_sd: 100
    variance_scale: 0.001
    chains: 2
    warmup: 50
    sweeps: 500
    replicates: 2000

published:
  source: Lu (2014)
  tables:
    - {file: published/lu_2014_table3_1.csv, title: Table 3.1}
  measures:
    abs_bias: {measure: bias, absolute: true}

expect:
  replicates: 300
  that:
    - name: Without the instrument the bias is about -0.45, and intervals seldom cover
      estimator: simple
      where: n == 500 and censoring_rate == 0.5 and beta1 == 0 and instrument_r2 == 0.05
      bias: {between: [-0.5, -0.4]}
      coverage: {below: 0.15}
    - name: The IV model removes most of the bias and covers, at the price of a larger SD
      estimator: normal_iv
      where: n == 500 and censoring_rate == 0.5 and beta1 == 0 and instrument_r2 == 0.05
      bias: {between: [-0.2, 0.2]}
      coverage: {above: 0.88}
      sd: {above: simple}
    - name: A stronger instrument shortens its intervals
      estimator: normal_iv
      where: n == 500 and censoring_rate == 0.5 and beta1 == 0
      median_ci_length: {decreases_with: instrument_r2}
