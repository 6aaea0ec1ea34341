"""Exact methods on whole items, under relations too: enumeration, an integer program, and set partitioning."""
