"""Figures of a study. `kinds` lists them; `style` holds what every figure shares."""
