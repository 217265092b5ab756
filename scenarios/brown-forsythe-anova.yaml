description: The size of three tests of equal means, under unequal variances (Brown and Forsythe)
aims: Show that the ordinary F test loses its level when variances differ, and that F* and Welch's keep it.
replicates: 50000

grid:
  design:                        # the groups' sizes, and their SDs
    A: [[4, 4, 4, 4], [1, 1, 1, 1]]
    B: [[4, 4, 4, 4], [1, 2, 2, 3]]
    C: [[4, 8, 10, 12], [1, 1, 1, 1]]
    D: [[4, 8, 10, 12], [1, 2, 2, 3]]
    E: [[4, 8, 10, 12], [3, 2, 2, 1]]
    F: [[11, 11, 11, 11], [1, 1, 1, 1]]
    G: [[11, 11, 11, 11], [1, 2, 2, 3]]
    H: [[11, 16, 16, 21], [1, 1, 1, 1]]
    I: [[11, 16, 16, 21], [3, 2, 2, 1]]
    J: [[11, 16, 16, 21], [1, 2, 2, 3]]
    K: [[4, 4, 4, 4, 4, 4], [1, 1, 1, 1, 1, 1]]

parameters:
  sizes: design[1]
  sds: design[2]
  groups: count(sizes)

rows:
  group: groups
  unit: sizes
data:
  Y: normal(0, sds[group])

estimators:
  F: {method: anova, formula: Y ~ group, equal_variances: true}
  Fstar:
    steps:
      size: count(by=group)
      part: (1 - size/count()) * var(Y, by=group)
      within: per(group, sum(part))
      between: sum((mean(Y, by=group) - mean(Y))^2)
      freedom: within^2 / per(group, sum(part^2 / (size - 1)))
    p_value: 1 - f_cdf(between/within, groups - 1, freedom)
  Welch: {method: anova, formula: Y ~ group}

measures:
  reject_10: mean(p_value < 0.10)
  reject_05: mean(p_value < 0.05)
  reject_01: mean(p_value < 0.01)

published:
  source: >
    Brown and Forsythe (1974), Table 1, as reprinted by Miratrix and Pustejovsky in Designing Monte
    Carlo Simulations in R, Tables 5.1 and 5.2
  tables: {file: published/brown_forsythe_1974_table1.csv, title: Table 1}
  known_differences:
    - estimator: Fstar
      where: design == F
      measure: [reject_05, reject_01]
      printed: [5.7, 1.5]
      ours: [4.96, 0.87]
      reason: These equal the figures of the row below, and look like a copying slip.
    - estimator: Welch
      where: design == B
      measure: [reject_05, reject_01]
      printed: [4.7, 0.8]
      ours: [5.73, 1.18]
      reason: >
        The source seems to round Welch's degrees of freedom down, as a printed F table needs. That
        matters most in these small groups, and with it all 33 of Welch's figures agree.
