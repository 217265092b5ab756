description: A stepped-wedge trial with a secular trend (Hussey and Hughes)
aims: Show that ignoring time biases the effect, and compare two valid analyses with theory.
replicates: 10000

grid:
  tau: [0.1, 0.4]                # the SD between clinics

parameters:
  effect: 0.3
  noise: 1/10                    # the variance of a clinic's mean in one period
  # Hussey and Hughes's variance for 12 clinics in 4 steps
  theory: 12*noise*(noise + 5*tau^2) / (90*noise + 270*tau^2)

rows:
  clinic: 12
  period: crossed(5)
  patient: 10
data:
  wave: per(clinic, assign([0.25, 0.25, 0.25, 0.25]))
  treated: period > wave
  Y: effect*treated + 0.1*period + per(clinic, normal(0, tau)) + normal(0, 1)

estimands:
  treated: effect

estimators:
  Ignoring time: {method: ols, formula: Y ~ treated, absorb: clinic}
  Fixed effects: {method: ols, formula: Y ~ treated, absorb: [clinic, period]}
  Mixed: {method: mixed, formula: Y ~ treated + C(period) + (1 | clinic)}

measures:
  variance_ratio: var(estimate) / theory

expect:
  - name: the trend is mistaken for an effect
    estimator: Ignoring time
    bias: 0.25
  - name: the test with fixed effects is exact
    estimator: Fixed effects
    bias: 0
    sd: sqrt(12*5*noise/270)     # the limit of that variance as tau grows
    coverage: 0.95
  - name: estimating the variance between clinics costs little against the theory
    estimator: Mixed
    variance_ratio: {below: 1.1}
