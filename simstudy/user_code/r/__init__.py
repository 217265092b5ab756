"""Functions written in R, which run in an R process of their own."""
