description: Double-robust IV with the index weighted by the conditional variance (Vansteelandt and Didelez, equation 9)
aims: Measure what weighting gains when the outcome's variance depends on the instrument and a covariate.
seed: 9
replicates: 1000

grid:
  spread: [0, 0.75]              # at 0 the variance is constant
  wrong: [neither, instrument, outcome]

parameters: {n: 2000}

data:
  V, U: normal(0, 1)
  Z: bernoulli(expit(-0.5 + V/2 + (wrong == "instrument")*V^2/3))
  X: Z*(1.5 + V/4) + U + V + normal(0, 1)
  Y: X - V + (wrong == "outcome")*V^2 + exp(spread*(V + Z))*(normal(0, 1) - U)

estimands:
  X: 1

estimators:
  unweighted:
    method: loc_eff
    formula: Y ~ V + [X ~ Z]
    se: sandwich
  weighted:
    steps:
      start: {method: loc_eff, formula: "Y ~ V + [X ~ Z]"}
      untreated: Y - estimate(start, X)*X
      outcome: {method: ols, formula: untreated ~ V}
      square: residual(outcome)^2
      noise: {method: glm, family: gamma, link: log, formula: square ~ Z + V}
      chance: {method: logistic, formula: Z ~ V}
      exposure: {method: ols, formula: X ~ Z*V}
      p: fitted(chance)
      # Equation (9), as it simplifies for a binary instrument.
      g: >
        (Z - p)*(fitted(exposure, Z=1) - fitted(exposure, Z=0))
        / (p*fitted(noise, Z=0) + (1 - p)*fitted(noise, Z=1))
    method: tsls
    formula: Y ~ V + [X ~ g]
    se: hc0

expect:
  replicates: 200
  that:
    - name: Weighting keeps the double robustness
      estimator: weighted
      bias: 0
    - name: With both working models right, its intervals cover at the nominal rate
      estimator: weighted
      where: wrong == "neither"
      coverage: 0.95
    - name: It gains precision when the variance is not constant
      estimator: weighted
      where: spread > 0
      sd: {below: unweighted}
