description: Dirichlet-process mixture IV under right censoring (Lu 2014, Tables 4.1 and 4.2)
aims: >-
  Measure the precision that a mixture for the errors gains over the normal IV model when they are
  not normal, what it loses when they are, and how many clusters it finds.
  The mixture's priors are centred on the true parameters, as the thesis's are, which no user could
  do. The study censored-defaults shows what the default priors give.
seed: 2016
replicates: 5000

grid:
  error_distribution:            # each with mean 0 and variance 1
    normal: normal(0, 1)
    exponential: exponential(1) - 1
    normal_mixture_1: mixture([0.5, 0.5], [normal(-sqrt(8/9), 1/3), normal(sqrt(8/9), 1/3)])
    normal_mixture_2: mixture([0.8, 0.2], [normal(0, 0.5), normal(0, 2)])
  n: [100, 300, 500]
  beta1: [0, -0.5, -1]

parameters:
  shape_x: 2 + 0.095^2/25        # inverse-gamma priors with the true variances as means, and SD 5
  shape_y: 2 + 0.5^2/25
  top: where(n == 100, 5, where(n == 300, 3.3, 2.9))

data:
  G: normal(0, 1)                # the instrument
  U: normal(0, 1)                # an unmeasured confounder
  W: 0.5 + sqrt(0.005)*G + 0.2*U + normal(0, var=0.04)
  X: W + normal(0, var=0.015)    # the exposure, measured with error
  M: 5 + beta1*(W - 0.5) - sqrt(0.05)*U
  Y: M + sqrt(0.45)*error_distribution()
  C: M + sqrt(0.45)*error_distribution()    # censors half; built on W, not on X as printed
  time: min(Y, C)
  event: Y <= C

estimands:
  X: beta1

estimators:
  simple:
    method: aft
    formula: Surv(time, event) ~ X
  normal_iv:
    method: bayes_iv
    formula: Surv(time, event) ~ [X ~ G]
    prior_sd: 100                # the thesis's priors, which are vague in these units
    first_stage_sd: 100
    variance_scale: 0.001
    chains: 2
    warmup: 50
    sweeps: 500
    replicates: 2000
  dpm_iv:
    method: bayes_iv_dpm
    formula: Surv(time, event) ~ [X ~ G]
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
    sweeps: where(n == 100, 60000, 15000)
    max_sweeps: 100000
    replicates: 200              # the thesis has 2,000

published:
  source: Lu (2014)
  tables:
    - {file: published/lu_2014_table4_1.csv, title: Table 4.1}
    - {file: published/lu_2014_table4_2.csv, title: Table 4.2}
  measures:
    abs_bias: {measure: bias, absolute: true}
    ci_width: ci_length
    mean_k: clusters_mean
    sd_k: clusters_sd
    mean_nu: concentration_mean
    sd_nu: concentration_sd
  # docs/papers/censored.md has the evidence for both of these.
  known_differences:
    - measure: [sd_nu, mean_k, sd_k]
      where: error_distribution == "normal_mixture_1" and n == 500 and beta1 == -1
      printed: [0.015, 2.049, 0.096]
      ours: [0.0100, 2.060, 0.060]
      replicates: 2000
      reason: >-
        From its author's own start, the thesis's sampler is still at one cluster after the burn-in
        in about 2% of data sets, which lowers the mean and adds to the spread. Ours always finds
        the second cluster.
  not_comparable:
    - measure: [sd_nu, sd_k]
      where: error_distribution == "normal" and n == 500 and beta1 == 0
      reason: >-
        One data set in a hundred makes most of this variance, so 200 are too few.
        At the thesis's 2,000 it agrees.

expect:
  replicates: 20
  that:
    - name: With bimodal errors the mixture finds two clusters, and gives shorter intervals
      estimator: dpm_iv
      where: error_distribution == "normal_mixture_1" and n == 500 and beta1 == 0
      clusters_mean: {between: [1.8, 2.3]}
      ci_length: {below: normal_iv}
