"""Labels for fixed centres: prices, sizes, whole counts, transport, and the exact program."""
