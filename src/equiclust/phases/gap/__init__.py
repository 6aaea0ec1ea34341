"""Lower bounds on the cost of any valid assignment to fixed centres. docs/gap.md derives them."""
