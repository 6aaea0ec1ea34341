"""The terms of the energy: the cost, every price, and a penalty for each broken hard rule.

A term gives its change as an item joins or leaves a cluster, which `changes` adds up. A term for a rule also has a
review, which adapts its penalties, marks the items at fault, and returns what is paid for the rule if it is soft.
"""
