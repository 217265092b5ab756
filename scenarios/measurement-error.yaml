description: IV estimators corrected for systematic measurement error (Vansteelandt et al. 2009)
aims: >
  Weigh the bias that a systematic error in the recorded dose causes in a placebo-controlled trial
  against the precision lost in correcting for it, with and without a prior bound on the error.
seed: 2009
replicates: 5000

grid:                            # the data do not use `bound`, so its levels share their data sets
  bound: [0.5, 0.25, 0.05]
  n: [105, 1000]
  psi: [-7.5, 0]
  delta: [0.15, 0]
exclude:
  - psi == 0 and delta == 0.15

data:
  T: normal(0.83, 0.14)          # predicts the dose, and does not modify its effect
  R: bernoulli(0.5)
  Z: T + normal(0, 0.32)         # the true dose, if assigned to treatment
  Y: -4.4 + 6.8*Z - 7.3*T + psi*R*Z + normal(0, 7.3)
  W: (Z + normal(delta, 0.1)) * R

estimands:
  W: psi

estimators:
  std:
    method: smm
    formula: Y ~ T + [W ~ R]
    probability: 0.5
  iv1:
    method: smm_adjusted
    formula: Y ~ T + [W ~ R]
    probability: 0.5
  iv2:
    method: smm_bounded
    formula: Y ~ T + [W ~ R]
    probability: 0.5
    bound: bound
  iv3:
    method: smm_improved
    formula: Y ~ T + [W ~ R]
    probability: 0.5
    bound: bound
  ui:
    method: smm_uniform
    formula: Y ~ T + [W ~ R]
    probability: 0.5
    bound: bound

expect:
  replicates: 2000
  that:
    - name: systematic error biases the standard estimator, and ruins its coverage
      estimator: std
      where: bound == 0.25 and n == 1000 and delta == 0.15
      bias: {between: [1, 1.25]}
      coverage: {below: 0.5}
    - name: adjusting removes that bias, at a great cost in precision
      estimator: iv1
      where: bound == 0.25 and n == 1000 and delta == 0.15
      abs_median_bias: {below: std}
      coverage: {between: [0.92, 0.98]}
      median_ci_length: {above: 10}
    - name: a bound that holds recovers precision and keeps coverage
      estimator: iv3
      where: bound == 0.25
      interdecile_range: {below: iv1}
      coverage: {above: 0.92}
    - name: the improved estimator is biased where the standard one is not
      estimator: iv3
      where: bound == 0.25 and n == 1000 and psi == -7.5 and delta == 0
      bias: {below: 0}
    - name: uniform intervals are conservative, and longer
      estimator: ui
      where: bound == 0.25 and psi == -7.5
      coverage: {above: 0.97}
      median_ci_length: {above: iv3}
    - name: a bound that is too tight loses coverage
      estimator: [iv3, ui]
      where: bound == 0.05 and n == 1000 and delta == 0.15
      coverage: {below: 0.85}

published:
  source: Vansteelandt, Babanezhad and Goetghebeur (2009)
  tables:
    - {file: published/vansteelandt_2009_table1.csv, title: Table 1}
  measures:
    coverage: {scale: 100}
    ci_length: {finite: true}

  not_comparable:
    - estimator: iv1
      measure: [bias, ci_length]
      where: n == 105
      reason: &no_mean No finite mean, as it divides by a slope only 3 SEs from zero.
    - {estimator: iv2, measure: ci_length, where: n == 105, reason: *no_mean}

  # Each `ours` is from a larger run on another seed, 1.
  known_differences:
    - estimator: [iv1, iv2]
      measure: ci_length
      where: n == 1000
      printed: [14.0, 14.0, 14.0, 14.0, 14.0, 13.9, 14.0, 13.9, 14.0,
                14.0, 14.0, 13.9, 14.0, 13.9, 14.0, 13.9, 14.0, 13.9]
      ours: [13.84, 13.82, 13.79, 13.81, 13.77, 13.71, 13.84, 13.73, 13.79,
             13.77, 13.77, 13.71, 13.84, 13.69, 13.79, 13.73, 13.77, 13.71]
      replicates: 20000
      reason: Printed 1 to 2% longer. Cause unknown; a rounded SD of T would explain it.

    - estimator: iv3
      measure: ci_length
      where: bound == 0.5 and (psi == 0 or n == 105 and delta == 0 or n == 1000 and delta == 0.15)
      printed: [10.8, 8.88, 4.83, 2.78]
      ours: [19.94, 12.47, 8.822, 3.818]
      replicates: 20000
      reason: &misprint Suspected misprint, as the row resembles a run with bound 0.25.
    - estimator: iv3
      measure: [bias, coverage]
      where: bound == 0.5 and psi == -7.5 and (n == 105 and delta == 0 or n == 1000 and delta == 0.15)
      printed: [-0.046, 98.7, 0.81, 97.8]
      ours: [-0.651, 96.72, -0.066, 94.86]
      replicates: 20000
      reason: *misprint

    - estimator: iv3
      measure: ci_length
      where: bound == 0.5 and n == 1000 and psi == -7.5 and delta == 0
      printed: 12.4
      ours: 11.35
      replicates: 20000
      reason: &split The set can be in pieces; the paper probably kept an outer piece at times.
    - estimator: iv3
      measure: [coverage, ci_length]
      where: bound == 0.25 and n == 1000 and delta == 0.15
      printed: [98.0, 4.35]
      ours: [97.20, 4.294]
      replicates: 20000
      reason: *split

    - estimator: ui
      measure: coverage
      where: bound == 0.5 and psi == 0
      printed: [96.2, 96.2]
      ours: [94.44, 95.06]
      replicates: 20000
      reason: Cause unknown. At psi = 0 it is the same test as iv3, yet is printed otherwise.
    - estimator: iv2
      measure: [bias, coverage]
      where: bound == 0.5 and n == 105 and delta == 0.15
      printed: [-2.65, 99.8]
      ours: [-0.709, 100.00]
      replicates: 20000
      reason: &unknown Cause unknown.
    - estimator: ui
      measure: ci_length
      where: bound == 0.5 and (n == 1000 or delta == 0)
      printed: [29.2, 21.1, 11.4, 16.7, 5.86]
      ours: [31.04, 21.50, 11.55, 17.87, 6.008]
      replicates: 20000
      reason: *unknown
    - estimator: ui
      measure: coverage
      where: bound == 0.5 and n == 105 and delta == 0.15
      printed: 99.8
      ours: 99.99
      replicates: 20000
      reason: *unknown
    - estimator: ui
      measure: [coverage, ci_length]
      where: bound == 0.25 and n == 1000 and psi == -7.5 and delta == 0
      printed: [99.6, 7.61]
      ours: [100.00, 7.650]
      replicates: 20000
      reason: *unknown
