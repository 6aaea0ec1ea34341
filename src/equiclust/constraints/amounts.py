"""The constraints on columns of numbers in `attributes`: a cluster's total, and its mean."""

import math
from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

from equiclust.constraints.base import Constraint, exact_bound, longest
from equiclust.constraints.exact import as_fraction, as_meant
from equiclust.constraints.limits import EVERYONE, Census, Limit
from equiclust.constraints.loads import Load
from equiclust.storage.values import storable


@dataclass(frozen=True, repr=False)
class _OnColumn(Constraint):
    column: Any
    min: Any = None
    max: Any = None

    def _require_bounds(self, relative: str) -> None:
        """`relative` names the field that sets bounds around the whole data's figure."""
        name = type(self).__name__
        if not isinstance(self.column, Hashable) or isinstance(self.column, tuple) or self.column is None:
            raise ValueError(f"{name} takes the name of one column. Pass its values to fit as attributes=.")
        if self.min is None and self.max is None and getattr(self, relative) is None:
            raise ValueError(f"{name} needs a bound: give min, max or {relative}.")
        self._require("min", "a number", -math.inf, 1e300, optional=True)
        self._require("max", "a number", -1e300, math.inf, optional=True)
        self._require_order("min", "max")
        if getattr(self, relative) is not None:
            self._require_one(relative, "0 or more", 0, 1e300)


@storable
@dataclass(frozen=True, repr=False)
class Total(_OnColumn):
    """In every cluster, a column of `attributes` adds up to between `min` and `max`.

    Values may be fractional or negative, and are added exactly as they are written. `sample_weight` does not multiply
    them.

    Args:
        column: the column's name.
        min: one number, or one for each cluster. None is no bound.
        max: likewise.
        tolerance: each cluster's total is within this fraction of the column's total ÷ k.

    Examples:
        >>> import equiclust as eq
        >>> van = eq.Total("kg", max=10)
        >>> eq.audit([0, 0, 1], constraints=van, attributes={"kg": [4, 6, 7]}).ok
        True
    """

    tolerance: Any = None

    def _validate(self) -> None:
        self._require_bounds("tolerance")

    def _clusters(self) -> int:
        return longest(self.min, self.max)

    def _absolute(self) -> Constraint | None:
        return None if self.min is None and self.max is None else Total(self.column, self.min, self.max)

    def _loads(self) -> tuple[Load, ...]:
        return (Load(self.column, weighted=False),)

    def _limits(self, census: Census, n_clusters: int) -> Iterator[Limit]:
        load = census.position(*self._loads())
        if self.min is not None or self.max is not None:
            lower, upper = (self._by_cluster(side, n_clusters, as_meant) for side in (self.min, self.max))
            yield Limit("total", {load: 1}, lower, upper)
        if self.tolerance is not None:
            even = Fraction(census.totals[load]) / n_clusters
            room = abs(even) * as_fraction(self.tolerance)
            yield Limit("total", {load: 1}, even - room, even + room)


@storable
@dataclass(frozen=True, repr=False)
class Mean(_OnColumn):
    """In every cluster, the mean of a column of `attributes` lies between `min` and `max`.

    The mean is weighted by `sample_weight`.

    Args:
        column: the column's name.
        min: one number. None is no bound.
        max: likewise.
        within: each cluster's mean is within this many units of the mean over all rows.

    Examples:
        >>> import equiclust as eq
        >>> alike = eq.Mean("age", within=1)
        >>> eq.audit([0, 1, 1, 0], constraints=alike, attributes={"age": [20, 30, 41, 50]}).ok
        True
    """

    within: Any = None

    def _validate(self) -> None:
        self._require_bounds("within")
        if longest(self.min, self.max):
            raise ValueError("Mean: min and max must each be one number, which holds for every cluster.")

    def _loads(self) -> tuple[Load, ...]:
        return (Load(self.column, weighted=True),)

    def _limits(self, census: Census, n_clusters: int) -> Iterator[Limit]:
        load = census.position(*self._loads())
        if self.min is not None or self.max is not None:
            lower, upper = (exact_bound(side, as_meant) for side in (self.min, self.max))
            yield Limit("mean", {load: 1}, lower, upper, per=EVERYONE)
        if self.within is not None:
            overall, room = census.share(load), as_meant(self.within)
            yield Limit("mean", {load: 1}, overall - room, overall + room, per=EVERYONE)
