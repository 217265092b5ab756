"""The commands that make tables, plots and documents."""
