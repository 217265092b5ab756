description: Error-adjusted IV for a vector of effects (Vansteelandt et al. 2009, section 2.2)
aims: >-
  Solve the paper's equation (2.7) when a covariate modifies the effect and the chance of being
  assigned to treatment depends on the covariates.
seed: 2022
replicates: 1000

grid:
  delta: [0, 0.15]

parameters: {n: 4000}

data:
  S: normal(0, 1)                # modifies the effect
  T: normal(0.83, 0.3)           # predicts the dose, and does not modify its effect
  chance: expit(S/2 + 2*(T - 0.83))
  R: bernoulli(chance)
  Z: T + normal(0, 0.32)
  Y: -4.4 + 6.8*Z - 7.3*T + S + (-7.5 + 2*S)*R*Z + normal(0, 4)
  W: (Z + normal(delta, 0.1))*R

estimands:
  W: -7.5
  W:S: 2

estimators:
  standard:                      # takes the mean error to be 0
    steps: &indices
      treated: {method: ols, formula: W ~ S + T, subset: R == 1}
      b: R - chance
      a: b*fitted(treated)
    method: tsls
    formula: Y ~ S + T + [W + W:S ~ a + a:S]
    se: hc0
  free error:                    # the terms R and R:S take up the effect times the mean error
    steps: *indices
    method: tsls
    formula: &free Y ~ S + T + [W + W:S + R + R:S ~ a + a:S + b + b:S]
    se: hc0
  one error:                     # one Newton step from there towards a common mean error
    steps:
      <<: *indices
      start: {method: tsls, formula: *free}
      shift: -estimate(start, R)/estimate(start, W)
      effect: estimate(start, W) + estimate(start, "W:S")*S
      dose: W - shift*R
      index: a - shift*b
      newton:
        method: tsls
        formula: Y ~ S + T + [dose + dose:S + effect:R ~ index + index:S + effect:b]
        se: hc0
    estimate: {W: "estimate(newton, dose)", "W:S": "estimate(newton, 'dose:S')"}
    se: {W: "se(newton, dose)", "W:S": "se(newton, 'dose:S')"}

expect:
  replicates: 200
  that:
    - name: Adjusting removes the bias of both effects, and covers
      estimator: [free error, one error]
      bias: 0
      coverage: 0.95
    - name: The standard estimator is biased by a systematic error
      estimator: standard
      where: delta > 0
      abs_bias: {above: 0.2}
