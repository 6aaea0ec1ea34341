"""The Lagrangian bound of the facility LP, for centres at sites or anywhere in a few dimensions."""
