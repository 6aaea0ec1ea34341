"""The constraints on columns of numbers in `attributes`: a cluster's total, and its mean."""

import math
from collections.abc import Hashable, Iterator
from dataclasses import KW_ONLY, dataclass
from fractions import Fraction
from typing import Any

from equiclust.constraints.base import Constraint, exact_bound, longest
from equiclust.constraints.exact import as_fraction, as_meant
from equiclust.constraints.limits import EVERYONE, Census, Limit
from equiclust.constraints.loads import Load
from equiclust.constraints.sizes import Capacity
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
        if getattr(self, relative) is not None:
            self._require_one(relative, "0 or more", 0, 1e300)


@storable
@dataclass(frozen=True, repr=False)
class Total(_OnColumn, Capacity):
    """In every cluster, a column of `attributes` adds up to between `min` and `max`.

    Values may be fractional or negative, and are added exactly as they are written. `sample_weight` does not multiply
    them.

    Args:
        column: the column's name.
        min: one number, one for each cluster, or the name of a column of `site_attributes`. None is no bound.
        max: likewise.
        tolerance: each cluster's total is within this fraction of the column's total ÷ k.
        parts: the proportions that `tolerance` refers to in place of 1 ÷ k, one for each cluster.

    Examples:
        >>> import equiclust as eq
        >>> van = eq.Total("kg", max=10)
        >>> eq.audit([0, 0, 1], constraints=van, attributes={"kg": [4, 6, 7]}).ok
        True
    """

    tolerance: Any = None
    _: KW_ONLY
    parts: Any = None

    def _validate(self) -> None:
        if self.parts is not None and self.tolerance is None:
            raise ValueError("Total: parts needs a tolerance, such as 0.05 for totals within 5% of their parts.")
        self._require_bounds("tolerance")
        self._require_range("a number", -math.inf)

    def _absolute(self) -> Constraint | None:
        return None if self.min is None and self.max is None else Total(self.column, self.min, self.max)

    def _loads(self) -> tuple[Load, ...]:
        return (Load(self.column, weighted=False),)

    def _limits(self, census: Census, n_clusters: int) -> Iterator[Limit]:
        load = census.position(*self._loads())
        if self.min is not None or self.max is not None:
            yield self._stated_limit("total", load, census, n_clusters, as_meant)
        if self.tolerance is not None:
            tolerance = as_fraction(self.tolerance)

            def bounds(part: Fraction) -> tuple[Fraction, Fraction]:
                return part - abs(part) * tolerance, part + abs(part) * tolerance

            yield Limit("total", {load: 1}, *self._around_parts(census.totals[load], n_clusters, bounds))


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
        skip_missing: leave rows with a missing value out of the means. By default such a row is an error.

    Examples:
        >>> import equiclust as eq
        >>> alike = eq.Mean("age", within=1)
        >>> eq.audit([0, 1, 1, 0], constraints=alike, attributes={"age": [20, 30, 41, 50]}).ok
        True
    """

    within: Any = None
    _: KW_ONLY
    skip_missing: bool = False

    def _validate(self) -> None:
        self._require_bounds("within")
        self._require("min", "a number", -math.inf, 1e300, optional=True)
        self._require("max", "a number", -1e300, math.inf, optional=True)
        self._require_order("min", "max")
        if not isinstance(self.skip_missing, bool):
            raise ValueError(f"Mean: skip_missing must be True or False; got {self.skip_missing!r}.")
        if longest(self.min, self.max):
            raise ValueError("Mean: min and max must each be one number, which holds for every cluster.")

    def _loads(self) -> tuple[Load, ...]:
        return (Load(self.column, weighted=True, missing="skipped" if self.skip_missing else "refused"),)

    def _limits(self, census: Census, n_clusters: int) -> Iterator[Limit]:
        (own,) = self._loads()
        has_gaps = self.skip_missing and any(each.load == own.presence for each in census.loads)
        load, per = census.position(own), census.position(own.presence) if has_gaps else EVERYONE
        if self.min is not None or self.max is not None:
            lower, upper = (exact_bound(side, as_meant) for side in (self.min, self.max))
            yield Limit("mean", {load: 1}, lower, upper, per=per)
        if self.within is not None:
            overall, room = Fraction(census.totals[load]) / census.totals[per], as_meant(self.within)
            yield Limit("mean", {load: 1}, overall - room, overall + room, per=per)
