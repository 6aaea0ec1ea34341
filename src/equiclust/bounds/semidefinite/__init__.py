"""Bounds from eigenvalues, for many features: the spectral bound, and the semidefinite one that refines it."""
