"""The kinds of plot of a study, one or a few to a module."""
