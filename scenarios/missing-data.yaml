description: Multiple imputation of continuous, binary and categorical variables
aims: >-
  Measure the bias and coverage of a regression when about 40% of a variable is missing, either
  completely at random or according to an auxiliary variable that is related to the outcome.
seed: 1987
replicates: 500

grid:
  mechanism: [MCAR, MAR]
  lost: [outcome, continuous, binary, categorical, all]

parameters: {n: 300}

data:
  full_G: categorical([0.4, 0.3, 0.3])
  full_B: bernoulli(0.3 + 0.3*(full_G == 2))
  full_X: 0.5*full_B + (full_G == 2) + normal(0, 1)
  full_Y: 0.5*full_X + full_B - 0.5*(full_G == 2) + (full_G == 3) + normal(0, 1)
  A: full_Y + normal(0, 1)       # always observed, but not in the analysis
  chance: where(mechanism == "MAR", expit(A - 1.5), 0.4) * where(lost == "all", 0.5, 1)
  Y: where((lost == "outcome" or lost == "all") and bernoulli(chance), missing, full_Y)
  X: where((lost == "continuous" or lost == "all") and bernoulli(chance), missing, full_X)
  B: where((lost == "binary" or lost == "all") and bernoulli(chance), missing, full_B)
  G: where((lost == "categorical" or lost == "all") and bernoulli(chance), missing, full_G)

estimands:
  X: 0.5
  B: 1
  C(G, [1, 2, 3])[T.3]: 1

estimators:
  complete cases:
    method: ols
    formula: &model Y ~ X + B + C(G, [1, 2, 3])
  imputed: {method: ols, formula: *model, impute: 10, auxiliary: A}
  matched: {method: ols, formula: *model, impute: 10, auxiliary: A, imputation: pmm}

expect:
  replicates: 200
  that:
    - name: Imputation is unbiased, and covers
      estimator: imputed
      where: mechanism == "MAR" and lost != "all"
      bias: 0
      coverage: 0.95
