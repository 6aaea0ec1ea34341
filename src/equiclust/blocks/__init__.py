"""Passes over rows, block by block."""
