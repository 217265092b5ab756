"""Units, time and selection: what ties the rows of a data set together."""
