description: The mean, two trimmed means and the median, for normal and skewed data (Chalmers)
aims: See what trimming costs in precision for normal data, and in bias for skewed data.
replicates: 20000

grid:
  n: [30, 60, 120, 240]
  errors:                        # both have mean 3
    norm: normal(3, 1)
    chi: chisq(3)

data:
  Y: errors()

estimands:
  centre: 3

estimators:
  mean: {estimate: mean(Y)}
  trim10: {estimate: "trimmed_mean(Y, 0.1)"}
  trim20: {estimate: "trimmed_mean(Y, 0.2)"}
  median: {estimate: median(Y)}
reference: mean

measures:
  mse_ratio: mean(error^2) / mean(reference(error)^2)

published:
  source: Chalmers, the introduction to the R package SimDesign
  tables: {file: published/chalmers_trimmed_means.csv, title: Results}
