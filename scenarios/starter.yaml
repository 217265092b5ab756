# A small simulation study. Check it with `simstudy validate`, and run it with `simstudy run`.
# If you then add levels, estimators or replicates and run it again, only those are computed.
description: An instrument removes the bias that a hidden confounder gives OLS
seed: 1                # The same seed gives the same data sets.
replicates: 2000       # Data sets for each combination of the levels below.

# The factors that the study varies. Every combination is run, so here there are four.
grid:
  n: [200, 1000]       # n is the number of rows in a data set.
  confounding: [0, 0.5]

# How one data set is drawn, from top to bottom. A line may use the factors and the lines above it.
data:
  Z, U: normal(0, 1)   # Two independent draws: an instrument, and a confounder that no model sees.
  X: 0.5*Z + U + normal(0, 1)
  Y: 2*X + confounding*U + normal(0, 1)

# The terms of the models that you study, each with its true value.
estimands:
  X: 2

# The methods to compare, under labels of your choice. `simstudy list` names the built-in ones.
# To add one, append lines like these to the end of the file.
estimators:
  OLS:
    method: ols
    formula: Y ~ X
  TSLS:
    method: tsls
    formula: Y ~ X | Z   # The instruments come after the bar.
