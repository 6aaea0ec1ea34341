"""Distances and centre updates."""
