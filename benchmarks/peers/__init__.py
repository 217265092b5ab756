"""Other people's algorithms, written out so that they can be timed."""
