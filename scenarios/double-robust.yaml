description: Double-robust linear IV estimators under misspecified working models (Vansteelandt and Didelez)
aims: >-
  Compare TSLS with four double-robust estimators when the working models for the exposure
  (lambda_x), the outcome (lambda_y) and the instrument (lambda_z) omit a quadratic term.

# The paper's own random numbers: set.seed(1) to set.seed(1000) in R, in every cell.
rng: r
seed: 1
replicates: 1000

grid:
  - {lambda_x: [-1, 0, 1], lambda_y: [-1, 0, 1], lambda_z: [0]}
  - {lambda_x: [0], lambda_y: [0], lambda_z: [-1, 1]}
  - {lambda_x: [-1, 1], lambda_y: [-1, 1], lambda_z: [-1, 1]}

parameters:
  n: 500
  psi: 1

data:
  V: normal(0, 1)
  Z: bernoulli(expit(-1 + V/2 + lambda_z*V^2/3))
  U: normal(0, 1)
  X: Z + U + V - Z*V + lambda_x*V^2 + normal(0, 1)
  Y: psi*X - U - V + lambda_y*V^2 + normal(0, 1)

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
    - {file: published/vansteelandt_didelez_table1.csv, title: Table 1, ignore: outliers_dropped}
    - {file: published/vansteelandt_didelez_table2.csv, title: Table 2, ignore: outliers_dropped}
  measures:
    coverage: {scale: 100}
  stream: {rng: r, seed: 1}
  # Table 1's superscripts: the replicates with the worst loc_eff leave the whole row.
  outliers: &outliers
    - {table: Table 1, by: loc_eff, drop: 4, where: lambda_x == 1 and lambda_y <= 0 and lambda_z == 0}
    - {table: Table 1, by: loc_eff, drop: 2, where: lambda_x == 1 and lambda_y == 1 and lambda_z == 0}
    - {table: Table 1, by: loc_eff, drop: 2, where: lambda_x == -1 and lambda_z == 1}
    - {table: Table 1, by: loc_eff, drop: 2, where: lambda_x == 1 and lambda_y == -1 and lambda_z == -1}
    - {table: Table 1, by: loc_eff, drop: 1, where: lambda_x == 1 and lambda_y == 1 and lambda_z == -1}
  digits:
    - {estimator: [loc_eff, eem], measure: sd, where: lambda_x == -1 and lambda_z == 1, significant: 2}
  # On the paper's random numbers these too must match to the digit.
  not_comparable:
    - estimator: loc_eff
      measure: [bias, sd]
      where: lambda_x != 0 and lambda_x != lambda_z
      reason: &heavy_tails The denominator can be near zero, so the estimates behave as if they had no variance.
    - {estimator: eem, measure: [bias, sd], where: lambda_x * lambda_z == -1, reason: *heavy_tails}
    - {estimator: tsls, measure: [bias, sd], where: lambda_x == 1 and lambda_z == -1, reason: *heavy_tails}

display:
  names:
    {lambda_x: $\lambda_x$, lambda_y: $\lambda_y$, lambda_z: $\lambda_z$,
     tsls: TS, loc_eff: Loc Eff, eem: EEM, br_beta: BR$_\beta$, br_gamma: BR$_\gamma$}
  tables:
    table1.tex:                  # Table 1 as it is printed, by `simstudy paper`
      caption: Empirical bias and standard deviation of the five estimators.
      label: tab:double-robust
      measures: [bias, sd]
      rows: [measure, lambda_x, lambda_y, lambda_z]
      columns: estimator
      names: {measure: ""}
      significant: 2
      signed: bias
      marks: false
      outliers: *outliers
      order: [[0, 0, 0], [0, 1, 0], [0, -1, 0], [1, 0, 0], [-1, 0, 0], [0, 0, 1], [0, 0, -1],
              [1, 1, 0], [-1, 1, 0], [1, -1, 0], [-1, -1, 0], [1, 1, 1], [-1, 1, 1], [1, -1, 1],
              [-1, -1, 1], [1, 1, -1], [-1, 1, -1], [1, -1, -1], [-1, -1, -1]]
  plots:
    figure1.pdf: {kind: box, where: lambda_z == 0, x: lambda_y}

expect:
  - name: every estimator is nearly unbiased when the exposure and outcome models are right
    where: lambda_x == 0 and lambda_y == 0
    bias: {between: [-0.03, 0.03]}
  - name: a wrong outcome model biases TSLS
    estimator: tsls
    where: lambda_y != 0 and lambda_z == 0
    abs_bias: {above: 0.1}
  - name: a right instrument model protects the double-robust estimators
    estimator: [loc_eff, eem, br_beta, br_gamma]
    where: lambda_y != 0 and lambda_z == 0
    abs_median_bias: {below: tsls}
  - name: efficiency maximisation pays when the exposure model is wrong
    estimator: eem
    where: lambda_x != 0 and lambda_z == 0
    interdecile_range: {below: loc_eff}
  - name: bias reduction holds up when all three models are wrong
    estimator: [br_beta, br_gamma]
    where: lambda_x != 0 and lambda_z != 0
    bias: {between: [-0.05, 0.05]}
  - name: the intervals of br_gamma cover at about the nominal rate or more
    estimator: br_gamma
    coverage: {above: 0.92}
