description: Dirichlet-process mixture IV when no event time is seen (Lu 2014, Table 4.3)
aims: >-
  Check the mixture's bias and coverage with a third each of left, interval and right censoring.
  The mixture's priors are centred on the true parameters, as the thesis's are, which no user could
  do. The study censored-defaults shows what the default priors give.
seed: 2017
replicates: 200                  # the thesis has 2,000

grid:
  error_distribution:            # each with mean 0 and variance 1
    normal: normal(0, 1)
    exponential: exponential(1) - 1
    normal_mixture_1: mixture([0.5, 0.5], [normal(-sqrt(8/9), 1/3), normal(sqrt(8/9), 1/3)])
  n: [300, 500]
  beta1: [0, -0.5, -1]

parameters:
  shape_x: 2 + 0.095^2/25        # inverse-gamma priors with the true variances as means, and SD 5
  shape_y: 2 + 0.5^2/25
  top: where(n == 300, 3.3, 2.9)

data:
  G: normal(0, 1)                # the instrument
  U: normal(0, 1)                # an unmeasured confounder
  W: 0.5 + sqrt(0.005)*G + 0.2*U + normal(0, var=0.04)
  X: W + normal(0, var=0.015)    # the exposure, measured with error
  M: 5 + beta1*(W - 0.5) - sqrt(0.05)*U
  Y: M + sqrt(0.45)*error_distribution()
  T1: M + sqrt(0.45)*error_distribution()   # two visits; built on W, not on X as printed
  T2: M + sqrt(0.45)*error_distribution()
  first: min(T1, T2)
  last: max(T1, T2)
  lower: where(Y < first, -inf, where(Y > last, last, first))
  upper: where(Y < first, first, where(Y > last, inf, last))

estimands:
  X: beta1

estimators:
  dpm_iv:
    method: bayes_iv_dpm
    formula: Interval(lower, upper) ~ [X ~ G]
    # The thesis's mixed priors: a base measure centred on the truth, and vague priors for
    # established clusters. censored-defaults shows what the default priors give.
    prior_sd: 100
    first_stage_sd: 100
    base_mean: [0.5, 5 - 0.5*beta1]
    base_sd: 10
    variance_shape: [shape_x, shape_y]
    variance_scale: [(shape_x - 1)*0.095, (shape_y - 1)*0.5]
    vague_from: 10
    concentration_range: [0.01, top]
    # One chain with the thesis's burn-in, and at most its length.
    chains: 1
    warmup: 10000
    sweeps: 15000
    max_sweeps: 100000

published:
  source: Lu (2014)
  tables:
    - {file: published/lu_2014_table4_3.csv, title: Table 4.3}
  measures:
    abs_bias: {measure: bias, absolute: true}
    ci_width: ci_length
    mean_k: clusters_mean
    sd_k: clusters_sd
    mean_nu: concentration_mean
    sd_nu: concentration_sd
  not_comparable:                # docs/papers/censored.md has the evidence
    - measure: [sd_nu, sd_k]
      where: error_distribution == "normal_mixture_1" and n == 300 and beta1 == -0.5
      reason: >-
        One data set in a hundred makes most of this variance, so 200 are too few.
        At the thesis's 2,000 it agrees.

expect:
  replicates: 40
  that:
    - name: With normal errors and no time seen exactly, the bias is small and one cluster suffices
      estimator: dpm_iv
      where: error_distribution == "normal" and n == 500 and beta1 == 0
      bias: {between: [-0.45, 0.45]}
      clusters_mean: {below: 1.2}
