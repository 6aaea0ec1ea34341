"""Whether any counts meet the rules, and the refusal when none do."""
