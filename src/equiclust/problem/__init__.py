"""Rows, their loads, and what is asked of each cluster."""
