description: Five looks at accumulating data, with and without a group-sequential boundary
aims: Show how repeated tests inflate the type I error, and what the boundaries cost and save.
replicates: 100000

grid:
  effect: [0, 0.3]

rows:
  look: 5
  patient: 20
data:
  Y: normal(effect, 1)

estimators:
  Unadjusted:
    steps:
      z: &z per(look, cumsum(sum(Y, by=look)) / sqrt(20*look))
    p_value: 2*normal_cdf(-max(abs(z)))
  Pocock:                        # a test without a p-value gives 0 where it rejects, and else 1
    steps: {z: *z, crossed: abs(z) > 2.413}
    p_value: 1 - max(crossed)
    diagnostics: &size {patients: "20*min(where(crossed, look, 5))"}
  O'Brien-Fleming:
    steps: {z: *z, crossed: abs(z) > 2.040*sqrt(5/look)}
    p_value: 1 - max(crossed)
    diagnostics: *size

expect:
  - name: five tests at 5% reject in 14.2% of trials
    estimator: Unadjusted
    where: effect == 0
    rejection_rate: 0.1417
  - name: the boundaries keep the level
    estimator: [Pocock, O'Brien-Fleming]
    where: effect == 0
    rejection_rate: 0.05
