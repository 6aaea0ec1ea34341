"""Arrays that lie in parts, in scratch files or on Dask workers, and are never held whole."""
