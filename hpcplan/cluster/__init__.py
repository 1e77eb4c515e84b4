"""Dask clusters, and the launching of MPI ranks."""
