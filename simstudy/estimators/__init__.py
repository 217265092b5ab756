"""The built-in methods, which turn a batch of data sets into estimates."""
