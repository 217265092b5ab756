description: A cluster-randomised trial with informative cluster size (Miratrix and Pustejovsky)
aims: >-
  Compare three analyses of the average effect over sites, when larger sites have larger effects.
  Least squares weighs sites by their size, and so aims at something else.
seed: 20
replicates: 10000

rows:
  site: 20
  person: integers(8, 52)

data:
  treated: per(site, assign(0.5))
  effect: 0.3 + 0.5*(count(by=site) - 30)/30
  Y: effect*treated + per(site, normal(0, sqrt(0.2))) + normal(0, sqrt(0.8))

estimands:
  treated: 0.3

estimators:
  Agg:
    steps:
      site_mean: mean(Y, by=site)
    method: ols
    formula: site_mean ~ treated
    subset: subject(by=site) == 1
    se: hc2
    df: satterthwaite
  LR: {method: ols, formula: Y ~ treated, cluster: site, se: cr2}
  MLM: {method: mixed, formula: Y ~ treated + (1 | site)}

measures:
  coverage_normal: mean(abs(error) <= 1.96*se)
  length_normal: mean(2*1.96*se)

published:
  source: Miratrix and Pustejovsky, Designing Monte Carlo Simulations in R
  tables:
    - {file: published/miratrix_pustejovsky_cluster_rct.csv, title: Performance criteria}

expect:
  replicates: 2000
  that:
    - name: the mean of the site means is unbiased
      estimator: Agg
      bias: 0
    - name: least squares leans towards the large sites
      estimator: LR
      bias: {above: 0.05}
