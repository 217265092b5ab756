"""Where tasks run: the settings, the Dask client and the workers of one command."""
