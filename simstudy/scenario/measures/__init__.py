"""The ``measures`` block: a study's own measures."""
