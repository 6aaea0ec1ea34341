"""Choosing centres on a sample, and refining them on all rows."""
