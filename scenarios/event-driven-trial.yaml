description: A survival trial with log-rank tests after 100, 200 and 300 events
aims: Check that boundaries for normal increments keep their level and power when events set the looks.
replicates: 10000

grid:
  hazard_ratio: [1, 0.75]

parameters:
  n: 500
  events: [100, 200, 300]
data:
  A: assign(0.5)
  entry: uniform(0, 24)                       # months; the control arm's median survival is 12
  T: exponential(log(2)/12*hazard_ratio^A)

estimators:
  Unadjusted:
    steps:
      looks: &looks
        for: {d: events}
        steps:
          date: max(entry + T, among=rank(entry + T) <= d)
          seen: entry + T <= date
          time: min(T, date - entry)
        method: log_rank
        formula: Surv(time, seen) ~ A
        subset: entry < date
    p_value: min(p_value(looks))
  Pocock:                        # a test without a p-value gives 0 where it rejects, and else 1
    steps:
      looks: *looks
      crossed: p_value(looks) < 2*normal_cdf(-2.289)
    p_value: 1 - any(crossed)
    diagnostics: &size {events_needed: "events[first(crossed, otherwise=3)]"}
  O'Brien-Fleming:
    steps:
      looks: *looks
      crossed: p_value(looks) < 2*normal_cdf(-2.004*sqrt(300/events))
    p_value: 1 - any(crossed)
    diagnostics: *size

# Each figure is an integral of the normal law of the three statistics, whose means are
# log(hazard_ratio)*sqrt(events/4). That law is the log-rank test's limit.
expect:
  - {estimator: Unadjusted, where: hazard_ratio == 1, rejection_rate: 0.1073}
  - {estimator: Pocock, where: hazard_ratio == 1, rejection_rate: 0.05, events_needed_mean: 294.0}
  - {estimator: O'Brien-Fleming, where: hazard_ratio == 1, rejection_rate: 0.05, events_needed_mean: 298.5}
  - {estimator: Unadjusted, where: hazard_ratio == 0.75, rejection_rate: 0.7488}
  - {estimator: Pocock, where: hazard_ratio == 0.75, rejection_rate: 0.6275, events_needed_mean: 236.9}
  - {estimator: O'Brien-Fleming, where: hazard_ratio == 0.75, rejection_rate: 0.6945, events_needed_mean: 264.1}
