"""Results against claims, a printed table or an earlier run."""
