"""Summarising replicates as the cube of measures."""
