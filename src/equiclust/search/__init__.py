"""Choosing centres."""
