"""What each function of the language takes and gives."""
