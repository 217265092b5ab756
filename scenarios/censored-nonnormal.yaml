description: The bivariate normal IV model when the errors are not normal (Lu 2014, Table 3.2)
aims: See whether the normal IV model keeps its small bias and its coverage under other error laws.
seed: 2015
replicates: 2000

grid:
  error_distribution:            # each with mean 0 and variance 1
    normal: normal(0, 1)
    exponential: exponential(1) - 1
    # The thesis gives no shape. The logarithm of any Weibull variable has this law.
    weibull: (log(exponential(1)) + 0.5772156649)*sqrt(6)/pi
    normal_mixture_1: mixture([0.5, 0.5], [normal(-sqrt(8/9), 1/3), normal(sqrt(8/9), 1/3)])
  n: [300, 500, 800]
  beta1: [0, -0.5, -1]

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
  normal_iv:
    method: bayes_iv
    formula: Surv(time, event) ~ [X ~ G]
    prior_sd: 100                # the thesis's priors, which are vague in these units
    first_stage_sd: 100
    variance_scale: 0.001
    chains: 2
    warmup: 50
    sweeps: 500

published:
  source: Lu (2014)
  tables:
    - {file: published/lu_2014_table3_2.csv, title: Table 3.2}
  measures:
    abs_bias: {measure: bias, absolute: true}

expect:
  replicates: 300
  that:
    - name: The normal model keeps a small bias and its coverage under skewed or bimodal errors
      estimator: normal_iv
      where: error_distribution != "normal" and n == 500 and beta1 == 0
      bias: {between: [-0.2, 0.2]}
      coverage: {above: 0.88}
