"""Clustering under fairness and size constraints."""

__version__ = "0.1.0"
