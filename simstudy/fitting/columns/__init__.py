"""A formula to the columns of a model."""
