"""An estimator and a batch of data sets to estimates: formulas, steps and expressions."""
