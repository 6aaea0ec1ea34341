"""What every constraint comes down to: limits on exact measures of each cluster."""

from collections.abc import Mapping
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from typing import Literal

import numpy as np

from equiclust.constraints.exact import Exact, exact_sums
from equiclust.constraints.groups import ClassTable, Groups
from equiclust.constraints.weights import Weights

# Stands for the whole cluster where a group's position is expected. `ClassTable.by_group` puts that sum last.
EVERYONE = -1

Bound = Exact | None
Measure = Literal["size", "share", "ratio", "count", "rows", "sum"]


@dataclass(frozen=True, slots=True)
class Limit:
    """lower ≤ Σ terms[group] × the group's weight in a cluster ÷ the weight of `per` in it ≤ upper.

    A bound is one number, one for each cluster, or None. The measure "rows" counts rows, whatever they weigh.
    """

    measure: Measure
    terms: Mapping[int, Exact]
    lower: Bound | tuple[Bound, ...] = None
    upper: Bound | tuple[Bound, ...] = None
    per: int | None = None

    @property
    def group(self) -> int:
        """The group measured, where there is only one."""
        return next(iter(self.terms))

    def bounds(self, cluster: int) -> tuple[Bound, Bound]:
        lower, upper = (bound[cluster] if isinstance(bound, tuple) else bound for bound in (self.lower, self.upper))
        return lower, upper


@dataclass(frozen=True, eq=False)
class Census:
    """The totals of a data set: all that constraints need to know of it.

    `units` and `rows` hold each class's exact weight (in multiples of `unit`) and its number of rows.
    """

    table: ClassTable
    units: np.ndarray
    rows: np.ndarray
    unit: Fraction = Fraction(1)
    whole: bool = True

    @classmethod
    def of(cls, groups: Groups, weights: Weights) -> "Census":
        table = groups._table
        rows = np.bincount(groups.classes, minlength=table.n_classes)
        plain = weights.values is None
        units = rows.astype(object) if plain else exact_sums(groups.classes, weights.values, table.n_classes)
        return cls(table, units, rows, weights.unit, weights.whole)

    @cached_property
    def totals(self) -> np.ndarray:
        """Each group's exact weight, then everyone's."""
        return self.weigh(self.table.by_group(self.units))

    def weigh(self, units: np.ndarray) -> np.ndarray:
        return units if self.unit == 1 else units * self.unit

    def share(self, group: int) -> Fraction:
        return Fraction(self.totals[group]) / self.totals[EVERYONE]

    @property
    def noun(self) -> str:
        """What sizes are counted in."""
        return "rows" if self.unit == 1 and (self.units == self.rows).all() else "units of weight"
