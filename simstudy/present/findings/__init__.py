"""What a check, a comparison, a diff or a search found, in words and tables."""
