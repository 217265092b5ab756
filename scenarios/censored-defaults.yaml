description: The Bayesian IV methods with their default priors, on the designs of Lu (2014, chapter 4)
aims: >-
  Measure the bias and coverage that a user gets who sets no option, and so knows nothing of the
  truth on which the thesis centres its priors.
seed: 2018
replicates: 500

grid:
  censoring: [right, interval]   # as in Table 4.1, and as in Table 4.3
  error_distribution:            # each with mean 0 and variance 1
    normal: normal(0, 1)
    exponential: exponential(1) - 1
    normal_mixture_1: mixture([0.5, 0.5], [normal(-sqrt(8/9), 1/3), normal(sqrt(8/9), 1/3)])
    normal_mixture_2: mixture([0.8, 0.2], [normal(0, 0.5), normal(0, 2)])
  n: [100, 300, 500]
  beta1: [0, -0.5, -1]
exclude:
  - censoring == "interval" and (n == 100 or error_distribution == "normal_mixture_2")

data:
  G: normal(0, 1)                # the instrument
  U: normal(0, 1)                # an unmeasured confounder
  W: 0.5 + sqrt(0.005)*G + 0.2*U + normal(0, var=0.04)
  X: W + normal(0, var=0.015)    # the exposure, measured with error
  M: 5 + beta1*(W - 0.5) - sqrt(0.05)*U
  Y: M + sqrt(0.45)*error_distribution()
  T1: M + sqrt(0.45)*error_distribution()   # the censoring time, or one of two visits
  T2: M + sqrt(0.45)*error_distribution()
  first: min(T1, T2)
  last: max(T1, T2)
  visit_before: where(Y < first, -inf, where(Y > last, last, first))
  visit_after: where(Y < first, first, where(Y > last, inf, last))
  lower: where(censoring == "right", min(Y, T1), visit_before)
  upper: where(censoring == "right", where(Y <= T1, Y, inf), visit_after)

estimands:
  X: beta1

estimators:
  normal_iv:
    method: bayes_iv
    formula: Interval(lower, upper) ~ [X ~ G]
  dpm_iv:
    method: bayes_iv_dpm
    formula: Interval(lower, upper) ~ [X ~ G]
    replicates: 100
