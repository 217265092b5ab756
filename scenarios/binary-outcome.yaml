description: Predictor substitution and residual inclusion for a binary outcome (Lu 2014, Table 2.1)
aims: >-
  Measure the bias of two IV estimators of a conditional log odds ratio, with a genotype as the
  instrument. Neither is consistent unless the effect is zero.
seed: 2014
replicates: 10000

grid:
  instrument_r2: [0.1, 0.2, 0.3]
  n: [100, 200, 500, 1000, 1500]
  beta1: [0, 0.5, 1]

parameters:
  # 2 sqrt(R² / (1 - R²)), as the thesis rounds it.
  alpha1: where(instrument_r2 == 0.1, 0.67, where(instrument_r2 == 0.2, 1.00, 1.31))

data:
  G: binomial(2, 0.5)
  U: normal(0, 1)
  X: alpha1*G + U + normal(0, 1)
  Y: bernoulli(expit(beta1*(X - alpha1) + U))

estimands:
  X: beta1

estimators:
  ad_hoc:
    method: predictor_substitution
    formula: Y ~ [X ~ G]
  simplified_model:
    method: residual_inclusion
    formula: Y ~ [X ~ G]

published:
  source: Lu (2014)
  tables:
    - {file: published/lu_2014_table2_1.csv, title: Table 2.1}
  not_comparable:
    - where: n == 100 and instrument_r2 == 0.1
      reason: Both estimators divide by the first-stage slope, which comes near zero here, so they have no finite mean.

expect:
  replicates: 4000
  that:
    - name: with no effect, both estimators are nearly unbiased in large samples
      where: beta1 == 0 and n == 1000
      bias: {between: [-0.015, 0.015]}
    - name: with no effect, the sandwich intervals cover
      where: beta1 == 0 and n == 1000
      coverage: {between: [0.93, 0.97]}
    - name: an effect stays understated in large samples
      where: beta1 > 0 and n == 1000
      bias: {below: -0.03}
    - name: the simplified model is the less biased
      estimator: simplified_model
      where: beta1 > 0 and n == 1000
      abs_bias: {below: ad_hoc}
    - name: the ad hoc estimator's relative bias grows with the effect
      estimator: ad_hoc
      where: beta1 > 0 and n == 1000
      abs_relative_bias: {increases_with: beta1}
