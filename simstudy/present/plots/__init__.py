"""Figures of a study. `drawing` lists their kinds, and `style` holds what they share."""
