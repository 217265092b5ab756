"""The ``display`` block: names, digits, and a paper's tables and plots."""
