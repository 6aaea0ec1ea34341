"""The constraints on how much each cluster holds. Their bounds may differ by cluster, or follow its site."""

import math
from collections.abc import Callable, Hashable, Iterator, Mapping
from dataclasses import KW_ONLY, dataclass
from fractions import Fraction
from typing import Any

from equiclust.constraints.base import Constraint, longest
from equiclust.constraints.exact import Exact, as_fraction
from equiclust.constraints.limits import EVERYONE, Census, Limit, Measure, SiteLimit
from equiclust.constraints.sites import Sites
from equiclust.storage.values import storable


class InParts(Constraint):
    """A rule that divides a total among the clusters: evenly, or in the proportions of its field `parts`."""

    parts: Any

    def _require_parts(self) -> None:
        if self.parts is None:
            return
        if not isinstance(self.parts, tuple) or not self.parts or any(isinstance(p, tuple) for p in self.parts):
            raise ValueError(f"{type(self).__name__}: parts must list a number for each cluster, such as [70, 15, 15].")
        self._require("parts", "positive numbers", 1e-300, 1e300)

    def _around_parts(
        self, total: Exact, n_clusters: int, bounds: Callable[[Fraction], tuple[Exact, Exact]]
    ) -> tuple[Any, Any]:
        """The lower and upper bounds, from a function that gives them for one cluster's part of the total."""
        if self.parts is None:
            return bounds(Fraction(total) / n_clusters)
        if len(self.parts) != n_clusters:
            raise ValueError(
                f"{type(self).__name__} has {len(self.parts)} parts, but there are {n_clusters} clusters. "
                "Give one part for each cluster."
            )
        parts = [as_fraction(part) for part in self.parts]
        each = Fraction(total) / sum(parts)
        lower, upper = zip(*(bounds(each * part) for part in parts), strict=True)
        return lower, upper

    def _whole_parts(self, census: Census, group: int, n_clusters: int, tolerance: Exact) -> tuple[Any, Any]:
        """Bounds within a fraction of each cluster's part of a group, rounded outwards to whole units of weight."""
        unit = 1 if census.unit == 1 else census.unit

        def bounds(part: Fraction) -> tuple[Exact, Exact]:
            low, high = (part / unit * (1 + sign * tolerance) for sign in (-1, 1))
            return max(math.floor(low), 0) * unit, math.ceil(high) * unit

        return self._around_parts(census.totals[group], n_clusters, bounds)


class Capacity(InParts):
    """A rule whose `min` and `max` are each a number, one for each cluster, or a column of `site_attributes`."""

    min: Any
    max: Any

    def _require_range(self, wanted: str, least: float) -> None:
        wanted += ", or the name of a column of site_attributes"
        for name, low, high in (("min", least, math.inf), ("max", max(least, -1e300), math.inf)):
            if not isinstance(getattr(self, name), str):
                self._require(name, wanted, low, high, optional=True)
        if not self._site_columns():
            self._require_order("min", "max")
        elif isinstance(self.min, Mapping) or isinstance(self.max, Mapping):
            raise ValueError(f"{type(self).__name__}: min and max must be numbers, or one for each cluster.")
        self._require_parts()

    def _clusters(self) -> int:
        return longest(self.min, self.max, self.parts)

    def _site_columns(self) -> tuple[Hashable, ...]:
        return tuple(side for side in (self.min, self.max) if isinstance(side, str))

    def _check_sites(self, sites: Sites) -> None:
        if isinstance(self.min, str):
            sites.require_within(self.min, -math.inf, 1e300, "a finite least amount")
        if isinstance(self.max, str):
            sites.numbers(self.max)

    def _stated_limit(
        self, measure: Measure, term: int, census: Census, n_clusters: int, reading: Callable[[Any], Exact]
    ) -> Limit:
        """The limit that `min` and `max` state. Until the sites are chosen, it has the loosest bound of any site."""
        bounds: list[Any] = []
        by_site: list[Any] = [None, None]
        for side, (given, loosest) in enumerate(((self.min, min), (self.max, max))):
            if not isinstance(given, str):
                bounds.append(self._by_cluster(given, n_clusters, reading))
                continue
            sites = census.named_sites
            column: Any = sites.bounds(given, reading)
            if sites.chosen is not None:
                bounds.append(tuple(column[site] for site in sites.chosen.tolist()))
                continue
            by_site[side] = column
            # A tuple of None sets no bound, but it gets a row in the rules, which the sites can then tighten.
            bounds.append((None,) * n_clusters if None in column else loosest(column))
        if by_site == [None, None]:
            return Limit(measure, {term: 1}, bounds[0], bounds[1])
        return SiteLimit(measure, {term: 1}, bounds[0], bounds[1], None, *by_site)


@storable
@dataclass(frozen=True, repr=False)
class Size(Capacity):
    """Every cluster has between `min` and `max` rows, or that much weight when rows are weighted.

    Args:
        min: one number, one for each cluster, or the name of a column of `site_attributes`. None is no bound.
        max: likewise.
        tolerance: each size is within this fraction of the rows ÷ k, rounded outwards. 0 gives equal sizes, as nearly
            as whole rows allow.
        parts: the proportions that `tolerance` refers to in place of 1 ÷ k, one for each cluster, such as
            `[70, 15, 15]`. Given without a tolerance, they are met as nearly as whole rows allow.

    Examples:
        >>> import equiclust as eq
        >>> eq.assign([[0], [1], [2], [10]], [[0], [10]], eq.Size(max=2)).labels.tolist()
        [0, 0, 1, 1]
        >>> eq.audit([0, 0, 0, 1], constraints=eq.Size(tolerance=0, parts=[75, 25])).ok
        True
    """

    min: Any = None
    max: Any = None
    tolerance: Any = None
    _: KW_ONLY
    parts: Any = None

    def _validate(self) -> None:
        self._require_range("a number of 0 or more", 0)
        if self.tolerance is not None:
            self._require_one("tolerance", "0 or more, such as 0.05 for 5%", 0, 1e300)

    def _check_sites(self, sites: Sites) -> None:
        super()._check_sites(sites)
        for name in self._site_columns():
            sites.require_within(name, 0, math.inf, "a size of 0 or more")

    def _absolute(self) -> Constraint:
        return Size(self.min, self.max)

    def _limits(self, census: Census, n_clusters: int) -> Iterator[Limit]:
        relative = self.tolerance is not None or self.parts is not None
        if not relative or self.min is not None or self.max is not None:
            yield self._stated_limit("size", EVERYONE, census, n_clusters, as_fraction)
        if relative:
            tolerance = as_fraction(self.tolerance or 0)
            yield Limit("size", {EVERYONE: 1}, *self._whole_parts(census, EVERYONE, n_clusters, tolerance))


@storable
@dataclass(frozen=True, repr=False)
class Even(InParts):
    """Each group is spread as evenly as whole rows allow: every cluster has the floor or ceiling of its total ÷ k.

    Args:
        columns: the columns of `sensitive_features` that it applies to; all by default.
        parts: the proportions in which each group is spread in place of 1 ÷ k, one for each cluster.

    Examples:
        >>> import equiclust as eq
        >>> role = ["nurse", "nurse", "nurse", "doctor", "doctor"]
        >>> eq.audit([0, 0, 1, 0, 1], role, eq.Even()).ok
        True
    """

    columns: Any = None
    _: KW_ONLY
    parts: Any = None

    def _validate(self) -> None:
        self._require_parts()

    def _clusters(self) -> int:
        return longest(self.parts)

    def _absolute(self) -> None:
        return None

    def _limits(self, census: Census, n_clusters: int) -> Iterator[Limit]:
        for group in self._groups(census.table, self.columns):
            yield Limit("even", {group: 1}, *self._whole_parts(census, group, n_clusters, 0))
