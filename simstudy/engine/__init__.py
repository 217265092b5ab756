"""Plans the missing work and runs it on Dask."""
