"""The constraints on which sites are used: what opening one costs, and how many come from each group."""

import math
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from equiclust._errors import InfeasibleError
from equiclust.constraints.attributes import Attributes
from equiclust.constraints.base import Constraint
from equiclust.constraints.chunked import in_memory
from equiclust.constraints.groups import as_array, distinct_values, is_missing, suggestion
from equiclust.constraints.limits import Census, Limit
from equiclust.constraints.sites import Sites
from equiclust.constraints.soft import unwrapped
from equiclust.storage.values import storable


class Quotas(NamedTuple):
    """Between `low[g]` and `high[g]` of the used clusters have their centre at a site of group g.

    Attributes:
        members: sites × groups, True where the site lies in the group.
        high: inf where there is no bound.
    """

    members: np.ndarray
    low: np.ndarray
    high: np.ndarray


@storable
@dataclass(frozen=True, repr=False)
class OpeningCost(Constraint):
    """Each centre that has any rows adds a cost to the objective. `n_clusters="auto"` then picks the cheapest number.

    Args:
        cost: one number for every centre, or the name of a column of `site_attributes`. It is in units of the cost.

    Examples:
        >>> import equiclust as eq
        >>> rules = [eq.OpeningCost("rent"), eq.Size(max="seats")]
        >>> sites = {"rent": [10, 30, 20], "seats": [1, 5, 2]}
        >>> eq.audit([0, 1, 1], constraints=rules, site_attributes=sites, sites=[0, 2]).ok
        True
    """

    _never_soft: ClassVar[str] = "It is a price already. List it by itself."

    cost: Any

    def __repr__(self) -> str:
        return f"OpeningCost({self.cost!r})"

    def _validate(self) -> None:
        if not isinstance(self.cost, str):
            self._require_one("cost", "a finite number of 0 or more, or a column of site_attributes", 0, 1e300)

    def _limits(self, census: Census, n_clusters: int) -> Iterator[Limit]:
        return iter(())

    def _site_columns(self) -> tuple[Hashable, ...]:
        return (self.cost,) if isinstance(self.cost, str) else ()

    def _check_sites(self, sites: Sites) -> None:
        sites.require_within(self.cost, 0, 1e300, "a finite opening cost of 0 or more")


@storable
@dataclass(frozen=True, repr=False)
class CenterCounts(Constraint):
    """Each group of sites has between `min` and `max` of the centres. Only centres that have rows count.

    Args:
        column: the column of `site_attributes` that holds each site's group, or of `attributes` where the centres are
            rows. A site with a missing value is in no group.
        min: one number for every group, or a dict by group. None is no bound.
        max: likewise.

    Examples:
        >>> import equiclust as eq
        >>> one_each, people = eq.CenterCounts("sex", min=1, max=1), {"sex": ["F", "M", "M", "F"]}
        >>> eq.audit([0, 0, 1, 1], constraints=one_each, attributes=people, sites=[1, 2]).ok
        False
    """

    _never_soft: ClassVar[str] = "Quotas among the centres are always kept. Widen its min or max instead."

    column: Any
    min: Any = None
    max: Any = None

    def _validate(self) -> None:
        if not isinstance(self.column, Hashable) or isinstance(self.column, tuple | Mapping) or self.column is None:
            raise ValueError("CenterCounts takes the name of one column. Pass its values to fit as site_attributes=.")
        if self.min is None and self.max is None:
            raise ValueError("CenterCounts needs a bound: give min, max or both.")
        for name, most in (("min", 1e18), ("max", math.inf)):
            given = getattr(self, name)
            values = given.values() if isinstance(given, Mapping) else [given]
            if any(isinstance(each, tuple | Mapping) for each in values):
                raise ValueError(f"CenterCounts: {name} must be one number, or a dict with a number for each group.")
            self._require(name, "a number of 0 or more", 0, most, optional=True)
        for group in {None, *self._named_groups()}:
            low, high = self._range(group)
            if low > high:
                raise ValueError(f"CenterCounts: min ({low:g}) is above max ({high:g}). Swap or widen them.")

    def _named_groups(self) -> list[Hashable]:
        return [group for side in (self.min, self.max) if isinstance(side, Mapping) for group in side]

    def _range(self, group: Hashable) -> tuple[float, float]:
        low, high = (side.get(group) if isinstance(side, Mapping) else side for side in (self.min, self.max))
        return float(np.ceil(low or 0)), math.inf if high is None else float(np.floor(high))

    def _limits(self, census: Census, n_clusters: int) -> Iterator[Limit]:
        return iter(())

    def _site_columns(self) -> tuple[Hashable, ...]:
        return (self.column,)

    def _quotas(self, sites: Sites) -> tuple[list[Hashable], Quotas]:
        """The groups, and their quotas."""
        distinct, codes = distinct_values(sites.columns[self.column])
        kept = [code for code, value in enumerate(distinct) if not is_missing(value)]
        groups = [distinct[code] for code in kept]
        if not groups:
            raise ValueError(f"Column {self.column!r} has no value for any site, so {self!r} has no groups to count.")
        for group in self._named_groups():
            if group not in groups:
                raise ValueError(f"No site has {group!r} in column {self.column!r}. {suggestion(group, groups)}")
        low, high = np.array([self._range(group) for group in groups]).T
        return groups, Quotas(codes[:, None] == np.array(kept), low, high)


def table_of_sites(asker: Constraint, site_attributes: Any, n_sites: int | None, rows: Attributes | None) -> Attributes:
    """The table in which columns about sites are looked up.

    It is `site_attributes`. Where that is missing and the sites are the `rows`, their attributes serve if they have the
    column that `asker` names. For a `CenterCounts` they serve anyway, so that a misspelt name gets a suggestion.
    """
    names = rows.names if site_attributes is None and rows is not None else []
    if rows is not None and names and (isinstance(asker, CenterCounts) or asker._site_columns()[0] in names):
        return rows
    return Attributes(site_attributes, n_sites, of_sites=True)


def require_quotas(constraints: Iterable[Constraint], census: Census, fewest: float, most: float) -> None:
    """Refuse a `CenterCounts` that no choice of between `fewest` and `most` sites can meet."""
    for rule in constraints:
        if not isinstance(rule, CenterCounts):
            continue
        groups, (members, low, high) = rule._quotas(census.named_sites)
        available = members.sum(axis=0)
        if (short := low > available).any():
            group = int(short.argmax())
            raise InfeasibleError(
                f"{rule!r} needs {low[group]:,.0f} centres with {groups[group]!r}, but the number of such sites is "
                f"{available[group]:,}. Lower its min, or add sites."
            )
        if low.sum() > most:
            raise InfeasibleError(
                f"{rule!r} needs at least {low.sum():,.0f} centres, but k is {most:,}. "
                f"Lower its min, or use k ≥ {low.sum():,.0f}."
            )
        allowed = np.minimum(high, available).sum() + len(members) - available.sum()
        if allowed < fewest:
            raise InfeasibleError(
                f"{rule!r} allows at most {allowed:,.0f} centres, and {fewest:,} must be used. "
                "Raise its max, or use fewer clusters."
            )


def read_sites(constraints: Sequence[Constraint], table: Attributes) -> Sites | None:
    """The checked columns that the constraints name, or None if they name none."""
    named = {name: rule for rule in constraints for name in rule._site_columns()}
    if not named:
        return None
    sites = Sites({name: as_array(in_memory(table.column(name, rule))) for name, rule in named.items()})
    for rule in constraints:
        if rule._site_columns():
            unwrapped(rule)._check_sites(sites)
    return sites


def opening_of(constraints: Iterable[Constraint], census: Census, n_sites: int) -> np.ndarray | None:
    """Each site's opening cost, in the engine's units."""
    costs = [each.cost for each in constraints if isinstance(each, OpeningCost)]
    if not costs:
        return None
    total = np.zeros(n_sites)
    for cost in costs:
        total += census.named_sites.numbers(cost) if isinstance(cost, str) else cost
    return total / float(census.unit)


def quotas_of(constraints: Iterable[Constraint], census: Census) -> Quotas | None:
    found = [each._quotas(census.named_sites)[1] for each in constraints if isinstance(each, CenterCounts)]
    return Quotas(*(np.concatenate(parts, axis=-1) for parts in zip(*found, strict=True))) if found else None
