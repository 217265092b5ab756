"""A Python process that runs tasks, and the guardian that ends whatever it starts."""
