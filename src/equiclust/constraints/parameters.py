"""The numbers that say how much input the constraints take, and how finely they read it."""

from dataclasses import dataclass

from equiclust._parameters import Parameters


@dataclass(frozen=True)
class InputParameters(Parameters):
    """`docs/constraints.md` states the first two to users."""

    balanced_groups: int = 50  # `Balance` compares every pair of groups in a column, so it takes no more.
    soft_pairs: int = 5_000_000  # The most for `Soft(Together(column))`, whose pairs grow with the square of the rows.
    numeric_groups: int = 8  # A `Linear` that adds up a column with so many values is slow, and points to `Total`.
    decimals: int = 9  # A column with more is not counted in whole steps, since its sums would outgrow a float.
    weight_units: int = 2**30  # Divisible weights with no common unit are cut into about so many units in all.


INPUT = InputParameters()
