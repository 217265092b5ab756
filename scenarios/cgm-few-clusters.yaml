description: Tests of a slope with few clusters (Cameron, Gelbach and Miller, 2008)
aims: >
  Show that cluster-robust standard errors reject a true hypothesis too often with 5 to 30 clusters,
  and that the wild cluster bootstrap-t comes closest to the nominal 5%.
seed: 2008
replicates: 10000

grid:
  G: [5, 10, 15, 20, 25, 30]

rows: {group: G, member: 30}

data:
  x: per(group, normal(0, 1)) + normal(0, 1)
  y: x + per(group, normal(0, 1)) + normal(0, 1)

estimands:
  x: 1

estimators:
  iid:
    {method: ols, formula: y ~ x, test: x == 1, df: normal}
  CRVE:
    {method: ols, formula: y ~ x, test: x == 1, df: normal, cluster: group, se: cr1}
  CR3:
    {method: ols, formula: y ~ x, test: x == 1, df: normal, cluster: group, se: cr3}
  pairs_se:
    {method: ols, formula: y ~ x, test: x == 1, cluster: group, bootstrap: 399, interval: normal}
  pairs_t:
    {method: ols, formula: y ~ x, test: x == 1, cluster: group, bootstrap: 399, interval: t, se: cr1}
  wild_t:
    {method: ols, formula: y ~ x, test: x == 1, cluster: group, bootstrap: 399, interval: t, se: cr1,
     resampling: wild}

measures:
  size: mean(p_value < 0.05)

published:
  source: >
    Cameron, Gelbach and Miller (2008), Bootstrap-based improvements for inference with clustered
    errors, Review of Economics and Statistics 90, 414-427; six rows of Table 2
  tables: published/cameron_2008_table2.csv
