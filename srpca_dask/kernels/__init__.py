"""Compiled loops over NumPy arrays. They know nothing of Dask, IDs or files."""
