"""The study schema, its expansion into cases, and their execution on Dask."""
