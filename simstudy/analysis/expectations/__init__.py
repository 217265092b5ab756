"""Judging a scenario's ``expect`` block: claims, the evidence on each, and verdicts."""
