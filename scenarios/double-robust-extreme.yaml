description: Double-robust linear IV estimators under extreme misspecification (Vansteelandt and Didelez)
aims: >-
  Test bias reduction where even the extended working models are wrong: the instrument has a
  complementary log-log link, and all three true models have cubic terms.

# The paper's own random numbers: set.seed(1) to set.seed(1000) in R, in every cell.
rng: r
seed: 1
replicates: 1000

grid:
  lambda_x: [-1, 1]
  lambda_y: [-1, 1]
  lambda_z: [-1, 1]

parameters:
  n: 500
  psi: 1

data:
  V: normal(0, 1)
  Z: bernoulli(1 - exp(-exp(-1 + V/2 - V^2/2 + lambda_z*V^3/8)))
  U: normal(0, 1)
  X: Z + U + V - Z*V + 2*V^2 + 2*Z*V^2 + 2*lambda_x*V^3 + normal(0, 1)
  Y: psi*X - U - V - 2*V^2 + 2*lambda_y*V^3 + normal(0, 1)

estimands:
  X: psi

estimators:
  tsls:
    method: tsls
    formula: Y ~ V + [X ~ Z + Z:V]
  loc_eff:
    method: loc_eff
    formula: Y ~ V + [X ~ Z]
    passes: 2
  eem:
    method: eem
    formula: Y ~ V + [X ~ Z]
    passes: 2
  br_beta:
    method: br_beta
    formula: Y ~ V + [X ~ Z]
  br_gamma:
    method: br_gamma
    formula: Y ~ V + [X ~ Z]

published:
  source: Vansteelandt and Didelez
  tables:
    - file: published/vansteelandt_didelez_text.csv
      title: Section 6
      rows: design == "extreme"
      ignore: outliers_dropped
  stream: {rng: r, seed: 1}
  # On the paper's random numbers these too must match to the digit.
  not_comparable:
    - estimator: [tsls, loc_eff, eem]
      reason: The denominator can be near zero, so the estimates behave as if they had no variance.

expect:
  - name: the extended outcome model removes most of the bias, and varies less than TSLS
    estimator: br_beta
    bias: {between: [-0.1, 0.1]}
    interdecile_range: {below: tsls}
