"""Standard draws, and the distributions that are made of them."""
