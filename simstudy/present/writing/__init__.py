"""A grid of text, and how it is written in each format."""
