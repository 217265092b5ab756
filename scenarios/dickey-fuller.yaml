description: Percentiles of the Dickey-Fuller t ratio, with a trend
aims: Find the critical values of a test whose statistic is far from Student's t under the null.
replicates: 50000

grid:
  n: [25, 50, 100]

rows:
  time: n
data:
  Y: cumsum(normal(0, 1))        # a random walk
  previous: lag(Y, start=0)
keep: time > 1

estimands:
  previous: 0

estimators:
  trend: {method: ols, formula: Y - previous ~ previous + time}

measures:
  t_q01: quantile(estimate/se, 0.01)
  t_q025: quantile(estimate/se, 0.025)
  t_q05: quantile(estimate/se, 0.05)
  t_q10: quantile(estimate/se, 0.10)
  t_q90: quantile(estimate/se, 0.90)
  t_q95: quantile(estimate/se, 0.95)
  t_q975: quantile(estimate/se, 0.975)
  t_q99: quantile(estimate/se, 0.99)

published:
  source: The percentiles in adf.test of the R package tseries, commonly credited to Fuller (1976)
  tables: {file: published/tseries_dickey_fuller.csv, title: Percentiles}
