description: When correcting for a systematic error pays (Vansteelandt et al. 2009, section 2.3 and Figure 1)
aims: >-
  Compare the mean squared errors of the standard and the error-adjusted estimator with the paper's
  formulas, by sample size, mean error, and the correlation of the covariate with the dose.
seed: 2023
replicates: 1000

grid:
  n: [105, 1000, 5000]
  correlation: [0.2, 0.4, 0.6, 0.8, 0.95]
  delta: [-0.6, -0.3, -0.15, -0.05, 0, 0.05, 0.15, 0.3, 0.6, 1]
common_random_numbers: true

parameters:
  psi: -7.5
  slope: correlation*sqrt(0.012/0.11/(1 - correlation^2))
  explained: 0.11*correlation^2                       # the variance of E(Z | T)
  noise: 53.2 + 6.8^2*(0.11 - explained)              # of Y given T, without treatment
  size: explained + (0.85 + delta)^2
  # The paper's formulas. It prints the bias with the opposite sign.
  standard_bias: -psi*delta*(0.85 + delta)/size
  standard_variance: ((4*noise + (psi*delta)^2)/size + (psi*delta)^2*explained/size^2)/n
  adjusted_variance: 4*noise/explained/n

data:
  Z: normal(0.85, var=0.11)
  T: normal(0.75 + slope*Z, var=0.012)
  R: bernoulli(0.5)
  Y: -4.4 + 6.8*Z - 13.7*T + psi*R*Z + normal(0, var=53.2)
  W: (Z + delta)*R

estimands:
  W: psi

estimators:
  standard: {method: smm, formula: "Y ~ T + [W ~ R]", probability: 0.5}
  adjusted: {method: smm_adjusted, formula: "Y ~ T + [W ~ R]", probability: 0.5}

measures:
  standard_formula: sqrt(standard_bias^2 + standard_variance)
  adjusted_formula: sqrt(adjusted_variance)
