"""What is asked of a data set, and the rows of rules that follow from it."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from equiclust._run import Run
from equiclust.constraints.aims import Outside, leave_out_of
from equiclust.constraints.audit import Audit, Observed
from equiclust.constraints.base import Constraint, limits_of
from equiclust.constraints.limits import Census, Limit
from equiclust.constraints.lowering import Lowered, Source, lower_limits
from equiclust.constraints.relations import is_relation
from equiclust.constraints.rules import Rules
from equiclust.constraints.soft import Soft, soft_limits_of
from equiclust.data.chunks import Chunks


@dataclass(frozen=True)
class WeightRange:
    """The lightest and heaviest rows of positive weight, in units, and how many such rows there are."""

    count: int
    lightest: float = 1.0
    heaviest: float = 1.0
    heaviest_row: int = 0

    @classmethod
    def of(cls, weights: Chunks, run: Run) -> "WeightRange":
        def of_chunk(_: int, own: np.ndarray) -> "WeightRange | None":
            positive = own[own > 0]
            return cls(len(positive), float(positive.min()), float(own.max()), int(own.argmax())) if own.any() else None

        found = {number: each for number, each in enumerate(weights.map(of_chunk, run)) if each is not None}
        number, top = max(found.items(), key=lambda entry: entry[1].heaviest)
        count, lightest = sum(each.count for each in found.values()), min(each.lightest for each in found.values())
        return cls(count, lightest, top.heaviest, int(weights.starts[number]) + top.heaviest_row)


@dataclass(frozen=True, eq=False)
class Request:
    """What is asked of a data set, apart from where its rows lie. With `divisible`, a row's weight may be split.

    `limits`, `rules` and `sources` hold the hard rules on sums. `soft_limits` and `priced_rules` add the soft ones.
    """

    constraints: tuple[Constraint, ...]
    census: Census
    weight_range: WeightRange
    n_clusters: int
    allow_empty: bool
    divisible: bool = False

    @cached_property
    def limits(self) -> list[tuple[Constraint, Limit]]:
        return limits_of(self.constraints, self.census, self.n_clusters)

    @cached_property
    def soft_limits(self) -> list[tuple[Soft, Limit]]:
        return soft_limits_of(self.constraints, self.census, self.n_clusters)

    @cached_property
    def _lowered(self) -> Lowered:
        hard, soft = [limit for _, limit in self.limits], [(limit, rule.price) for rule, limit in self.soft_limits]
        return lower_limits(hard, soft, self.census, self.n_clusters, self.divisible)

    @property
    def rules(self) -> Rules:
        return self._lowered.rules

    @property
    def priced_rules(self) -> Rules:
        """The rows of `rules`, followed by those of the soft rules on sums. If none is soft, it is `rules` itself."""
        return self._lowered.priced

    @property
    def soft_sums(self) -> bool:
        return self.priced_rules is not self.rules

    @property
    def site_bounds(self) -> np.ndarray | None:
        """Rows of `priced_rules` × sites, or None. Cluster j at site s has min(bounds[r, j], site_bounds[r, s])."""
        return self._lowered.site_bounds

    @cached_property
    def leave_out(self) -> Outside | None:
        rule = leave_out_of(self.constraints)
        return None if rule is None else rule._outside(self.census)

    @property
    def merged(self) -> np.ndarray:
        """For each class of the data, its class in the rules."""
        return self._lowered.merged

    @property
    def sources(self) -> list[Source]:
        return self._lowered.sources

    @property
    def countable(self) -> bool:
        """Whether weight moves one unit at a time, so that any whole counts can be met."""
        by_units = self.divisible or self.weight_range.heaviest == 1
        return self.census.whole and by_units and not self.census.loads

    @cached_property
    def closable(self) -> bool:
        """Whether the solvers must decide which clusters to leave empty.

        That is so when empty clusters are allowed, and a used one has a lower bound, hard or soft, that does not apply
        to an empty one. Shares of whole rows imply such a bound too.
        """
        floors = (self.priced_rules.bounds < 0).any() or (self.site_bounds is not None and (self.site_bounds < 0).any())
        measures = {limit.measure for _, limit in (*self.limits, *self.soft_limits)}
        counted = any(limit.measure == "count" for _, limit in self.limits)
        spared = floors and measures & {"size", "sum", "even", "total"}
        return self.allow_empty and bool(spared or (self.countable and self.rules.shares.any() and not counted))

    def changed(self, **changes: Any) -> "Request":
        return replace(self, **changes)

    def on_sums(self) -> "Request":
        """The request without its relations. They set no limits, so the cached limits and rules are kept."""
        request = self.changed(constraints=tuple(rule for rule in self.constraints if not is_relation(rule)))
        vars(request).update({name: vars(self)[name] for name in vars(self).keys() & {"limits", "_lowered"}})
        return request

    def audit(self, units: np.ndarray, rows: np.ndarray, observed: Observed | None = None) -> Audit:
        """The exact verdict on the tables of `Problem.count`. For relations and sites, see `Problem.audit`."""
        return Audit(self.constraints, self.census, units, rows, self.allow_empty, None, *(observed or Observed()))
