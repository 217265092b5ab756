description: Two-stage estimators with a logistic first stage (Vansteelandt and Didelez, section 3)
aims: >-
  Show that with a randomised instrument TSLS is consistent whichever working model is wrong, and
  that a logistic first stage loses that robustness.
seed: 3
replicates: 1000

grid:
  wrong: [neither, exposure, outcome]

parameters: {n: 2000}

data:
  V: normal(0, 1)
  Z: bernoulli(0.5)
  U: logit(uniform(0, 1))        # a confounder, whose law makes the exposure's model logistic
  X: -2 + 2*Z + 1.5*V + (wrong == "exposure")*V^2 + U > 0
  Y: X + V + (wrong == "outcome")*V^2 + U/2 + normal(0, 1)

estimands:
  X: 1

estimators:
  TSLS:
    method: tsls
    formula: Y ~ V + [X ~ Z]
    se: hc0
  substituted:                   # the fitted probability in place of X
    steps:
      first: &first {method: logistic, formula: X ~ Z + V}
      p: fitted(first)
      second: {method: ols, formula: Y ~ V + p}
    estimate: estimate(second, p)
  as instrument:                 # the fitted probability as the instrument for X
    steps:
      first: *first
      p: fitted(first)
    method: tsls
    formula: Y ~ V + [X ~ p]
    se: hc0

expect:
  replicates: 200
  that:
    - name: TSLS is consistent throughout
      estimator: TSLS
      bias: 0
      coverage: 0.95
    - name: With both models right, so are the others
      estimator: [substituted, as instrument]
      where: wrong == "neither"
      bias: 0
    - name: Substitution needs the right model for the exposure
      estimator: substituted
      where: wrong == "exposure"
      bias: {above: 0}
    - name: Both need the right model for the outcome
      estimator: [substituted, as instrument]
      where: wrong == "outcome"
      abs_bias: {above: 0.5}
