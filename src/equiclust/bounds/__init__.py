"""Proofs of quality: lower bounds for any centres, and the paper's enumerations."""
