"""What every constraint comes down to: limits on exact measures of each cluster."""

from collections.abc import Mapping
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from typing import Literal

import numpy as np

from equiclust.constraints.exact import Exact
from equiclust.constraints.groups import ClassTable
from equiclust.constraints.loads import Load, LoadCensus
from equiclust.constraints.sites import Sites

# Stands for the whole cluster where a group's position is expected. `ClassTable.by_group` puts that sum last.
EVERYONE = -1

Bound = Exact | None
Measure = Literal[
    "size", "share", "ratio", "count", "rows", "sum", "even", "total", "mean", "split", "clashes", "radius", "pieces",
    "moved", "alone",
]  # fmt: skip


@dataclass(frozen=True, slots=True)
class Limit:
    """lower ≤ Σ terms[group] × the group's weight in a cluster ÷ the weight of `per` in it ≤ upper.

    A bound is one number, one for each cluster, or None. The measure "rows" counts rows, whatever they weigh.
    A term may stand for a load in place of a group, and then counts that load's sum: see `Census.position`.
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


@dataclass(frozen=True, slots=True)
class SiteLimit(Limit):
    """A limit whose bounds follow sites that are not chosen yet. `lower` and `upper` are the loosest of any site."""

    lower_by_site: tuple[Bound, ...] | None = None
    upper_by_site: tuple[Bound, ...] | None = None


@dataclass(frozen=True, eq=False)
class Census:
    """The totals of a data set: all that constraints need to know of it.

    `units` and `rows` hold each class's exact weight (in multiples of `unit`) and its number of rows.
    `sites` holds the columns of `site_attributes` that the constraints name, if they name any.
    """

    table: ClassTable
    units: np.ndarray
    rows: np.ndarray
    unit: Fraction = Fraction(1)
    whole: bool = True
    loads: tuple[LoadCensus, ...] = ()
    sites: Sites | None = None

    @property
    def named_sites(self) -> Sites:
        """`sites`, for a rule that names a column of them."""
        assert self.sites is not None
        return self.sites

    @cached_property
    def totals(self) -> np.ndarray:
        """Each group's exact weight, then each load's sum, then everyone's weight."""
        return self.by_term(np.concatenate([self.units, np.array([load.total for load in self.loads], object)]))

    def by_term(self, units: np.ndarray) -> np.ndarray:
        """From lines for the classes (in units) and the loads, to lines that a `Limit`'s terms can index."""
        n_classes = self.table.n_classes
        by_group = self.weigh(self.table.by_group(units[:n_classes]))
        return np.concatenate([by_group[:-1], units[n_classes:], by_group[-1:]])

    def position(self, load: Load) -> int:
        """The term that stands for a load."""
        return len(self.table.names) + [each.load for each in self.loads].index(load)

    def load_at(self, term: int) -> LoadCensus | None:
        """The load that a term stands for, if it is no group."""
        return self.loads[term - len(self.table.names)] if term >= len(self.table.names) else None

    def label(self, term: int) -> str:
        load = self.load_at(term)
        return self.table.label(term) if load is None else str(load.load.column)

    def subject(self, limit: Limit) -> str:
        """The groups or the column that a limit measures, as text."""
        subject = ", ".join(self.label(term) for term in limit.terms if term != EVERYONE)
        return f"{subject} ÷ {self.label(limit.per)}" if limit.measure == "ratio" and limit.per is not None else subject

    def weigh(self, units: np.ndarray) -> np.ndarray:
        return units if self.unit == 1 else units * self.unit

    def share(self, group: int) -> Fraction:
        return Fraction(self.totals[group]) / self.totals[EVERYONE]

    def rows_per_unit(self, limit: Limit) -> float:
        """How many usual rows one unit of a limit's breach amounts to, so that unlike breaches can be added up."""
        if limit.measure == "rows":
            return 1.0
        load, per_weight = self.load_at(limit.group), float(self.rows.sum() / Fraction(self.totals[EVERYONE]))
        if load is None:
            return per_weight
        return (per_weight if load.load.weighted else 1.0) / (load.spread or 1.0)

    @property
    def noun(self) -> str:
        """What sizes are counted in."""
        return "rows" if self.unit == 1 and (self.units == self.rows).all() else "units of weight"
