replicates: 3
parameters: {n: 20}
data: mine.py:generate
estimands: {X: 2}
estimators:
  slope: {method: "mine.py:slope", weights: 1, subset: 0, test: 0}
  with_df: mine.py:with_df
