"""Looking after a store, and getting results in and out of it."""
