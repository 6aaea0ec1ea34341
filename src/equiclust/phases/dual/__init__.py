"""Prices that make rows, each choosing its cheapest centre, satisfy the rules between them.

Each rule gets a multiplier λ ≥ 0 at each centre, and classes and loads pay the prices π = Aᵀλ. For any λ,
Σ min(cost + price) − bᵀλ is a lower bound on the cost. With a soft minimum of width ε in place of the minimum, that is
the semi-dual of entropic optimal transport, with linear rules where transport has fixed marginals. It is smooth and
concave, and is maximised by Newton steps (`newton`, `ascent`) while ε falls (ε-scaling, in `schedule`).
"""
