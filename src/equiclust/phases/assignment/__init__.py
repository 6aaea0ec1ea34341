"""Labels for fixed centres, from the prices of `dual` and the whole rows of `rounding`."""
