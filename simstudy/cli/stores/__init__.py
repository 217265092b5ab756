"""The commands that look after a store, and get results in and out of it."""
