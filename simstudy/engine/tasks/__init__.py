"""The missing work as tasks: cutting it up, handing it out and committing the outcomes."""
