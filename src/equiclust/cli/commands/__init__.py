"""One file for each command, with its flags and its work.

The engine and Polars are imported inside functions, so that `--help` answers at once.
"""
