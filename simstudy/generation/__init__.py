"""Drawing the data sets of a scenario's cell, as arrays."""
