"""Chunks of rows in memory, on disk or on Dask, and passes over them block by block."""
