"""From prices to whole rows: the core problem of the rows near ties, solved as a flow or by a dive."""
