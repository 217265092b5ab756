description: Double-robust IV with continuous, count and several instruments (Vansteelandt and Didelez, section 4)
aims: >-
  Show that centring each instrument on its fitted mean gives a consistent estimate if either that
  model or the outcome's is right, and that combining the instruments gains precision.
seed: 4
replicates: 1000

grid:
  wrong: [neither, instrument, outcome]

parameters:
  n: 2000
  lambda_z: wrong == "instrument"
  lambda_y: wrong == "outcome"

data:
  V, U: normal(0, 1)
  Z1: V/2 + V^2/2 + lambda_z*sin(2*V) + normal(0, 1)
  Z2: poisson(exp(V/2 - lambda_z*V^2/3))
  X: (Z1 + Z2)*(0.5 + V/4) + U + V + normal(0, 1)
  Y: X - U - V + lambda_y*V^2 + normal(0, 1)

estimands:
  X: 1

# In each, g is the index of the paper's equation (10) less its mean given V.
estimators:
  TSLS:
    method: tsls
    formula: Y ~ V + [X ~ (Z1 + Z2) + (Z1 + Z2):V]
    se: hc0
  continuous:
    steps:
      mean1: &mean1 {method: ols, formula: Z1 ~ V + I(V^2)}
      exposure: &exposure {method: ols, formula: X ~ (Z1 + Z2)*V}
      g: fitted(exposure) - fitted(exposure, Z1=fitted(mean1))
    method: tsls
    formula: Y ~ V + [X ~ g]
    se: hc0
  count:
    steps:
      mean2: &mean2 {method: glm, family: poisson, formula: Z2 ~ V}
      exposure: *exposure
      g: fitted(exposure) - fitted(exposure, Z2=fitted(mean2))
    method: tsls
    formula: Y ~ V + [X ~ g]
    se: hc0
  both:
    steps:
      mean1: *mean1
      mean2: *mean2
      exposure: *exposure
      g: fitted(exposure) - fitted(exposure, Z1=fitted(mean1), Z2=fitted(mean2))
    method: tsls
    formula: Y ~ V + [X ~ g]
    se: hc0

expect:
  replicates: 200
  that:
    - name: One right working model is enough
      estimator: [continuous, count, both]
      bias: 0
    - name: With both right, intervals cover at the nominal rate
      estimator: [continuous, count, both]
      where: wrong == "neither"
      coverage: 0.95
    - name: TSLS needs the outcome's model
      estimator: TSLS
      where: wrong == "outcome"
      bias: {above: 0.2}
    - name: Two instruments are better than one
      estimator: both
      where: wrong == "neither"
      sd: {below: count}
