"""Reading what a user's estimator returned, whichever library or language made it."""
