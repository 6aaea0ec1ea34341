"""From prices to whole rows: the core problem near ties, as a flow or a mixed-integer program."""
