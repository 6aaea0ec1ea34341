"""First labels for the local search. They need not be valid, but each constructor tries to make them so."""
