description: Cox's model against the exponential one (Gasparini, rsimsum's relhaz study)
aims: >-
  Measure what the exponential model's constant hazard costs when the true baseline is Weibull.
seed: 2019
replicates: 10000

grid:
  n: [50, 250]
  baseline: [Exponential, Weibull]

parameters:
  shape: where(baseline == "Weibull", 1.5, 1)

# The source also lifts times under one day to about one day, which is left out here.
data:
  treated: bernoulli(0.5)
  T: (exponential(1) / (0.5*exp(-0.5*treated)))^(1/shape)
  time: min(T, 5)
  event: T <= 5

estimands:
  treated: -0.5

estimators:
  Cox: {method: cox, formula: "Surv(time, event) ~ treated"}
  Exp: {method: exponential, formula: "Surv(time, event) ~ treated"}

published:
  source: Gasparini, the rsimsum vignette on the relhaz data
  tables:
    - {file: published/gasparini_relhaz.csv, title: Cox and exponential models}

expect:
  replicates: 2000
  that:
    - name: Cox's intervals cover under either baseline
      estimator: Cox
      where: n == 250
      coverage: 0.95
    - name: a wrong baseline draws the exponential model's estimate towards zero
      estimator: Exp
      where: baseline == "Weibull"
      bias: {above: 0.1}
