"""Units, time, randomisation and selection: what ties the rows of a data set together."""
