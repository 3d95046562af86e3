"""Many runs: a grid of settings, on local processes or on Dask."""
