"""A request, with its input checked and its constraints turned into rules."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from equiclust._run import Run
from equiclust.constraints.attributes import Attributes
from equiclust.constraints.audit import Audit
from equiclust.constraints.base import Constraint, limits_of
from equiclust.constraints.kinds import Chromatic, as_constraints
from equiclust.constraints.limits import Census, Limit
from equiclust.constraints.links import Links
from equiclust.constraints.loads import carried_loads
from equiclust.constraints.lowering import Lowered, Source, lower_limits
from equiclust.constraints.population import Population
from equiclust.constraints.relations import Labelling, Radius, Relation, links_of, require_in_memory
from equiclust.constraints.rules import Rules
from equiclust.data.chunked_rows import rows_of, worth_fetching
from equiclust.data.chunks import Chunks
from equiclust.data.rows import ArrayRows, Points, Rows, total
from equiclust.geometry.base import Space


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
    """What is asked of a data set, apart from where its rows lie. With `divisible`, a row's weight may be split."""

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
    def _lowered(self) -> Lowered:
        return lower_limits([limit for _, limit in self.limits], self.census, self.n_clusters, self.divisible)

    @property
    def rules(self) -> Rules:
        return self._lowered.rules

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
        """Whether clusters may be empty and that is a decision: an empty one is spared a least size or count."""
        floors = self.rules.waived().bounds != self.rules.bounds
        counted = any(limit.measure == "count" for _, limit in self.limits)
        spared = any(limit.measure in ("size", "sum", "even", "total") for _, limit in self.limits) and floors.any()
        return self.allow_empty and bool(spared or (self.countable and self.rules.shares.any() and not counted))

    def changed(self, **changes: Any) -> "Request":
        return replace(self, **changes)

    def audit(self, units: np.ndarray, rows: np.ndarray) -> Audit:
        """The exact verdict on the tables of `Problem.count`. It does not cover `Problem.links`."""
        return Audit(self.constraints, self.census, units, rows, self.allow_empty)


@dataclass(frozen=True, eq=False)
class Problem:
    """Rows in a space, and what is asked of them. The engine weighs rows in multiples of `request.census.unit`.

    Attributes:
        population: the rows as the audit counts them.
        related: the rules on particular rows. Prices and their bounds leave these out, and stay true for that.
    """

    space: Space
    rows: Rows
    request: Request
    population: Population
    related: tuple[tuple[Relation, Links], ...] = ()

    @classmethod
    def of(
        cls,
        space: Space,
        points: Points,
        constraints: Any,
        n_clusters: int,
        *,
        sensitive_features: Any = None,
        sample_weight: Any = None,
        attributes: Any = None,
        allow_empty: bool = False,
        divisible: bool = False,
    ) -> "Problem":
        n, run, chunked = points.shape[0], Run(), isinstance(points, Chunks)
        listed = as_constraints(constraints, sensitive_features is not None)
        if chunked:
            require_in_memory(listed)
        if divisible and space.reach < np.inf:
            raise ValueError("A matrix with inf needs whole rows. Leave out split=True, or give finite distances.")
        if divisible:
            _require_divisible(listed, chunked)
        population = Population.read(points if chunked else n, sensitive_features, sample_weight, run, divisible)
        if not divisible and any(isinstance(rule, Chromatic) for rule in listed):
            population = population.split_by_weight(run)
        columns = Attributes(attributes, n)
        population = population.with_loads(listed, columns, run)
        if chunked and worth_fetching(points):
            population = population.fetched()
        census, weights = population.census, population.weights
        loads = carried_loads(census.loads, population.columns, weights, run) if census.loads else None
        weight_range = WeightRange(n) if weights is None else WeightRange.of(weights, run)
        request = Request(listed, census, weight_range, n_clusters, allow_empty, divisible)
        rows = rows_of(points, population.classes, weights, loads)
        return cls(space, rows, request, population, tuple(links_of(listed, n, columns)))

    @cached_property
    def links(self) -> Links:
        return Links.joined([Links(radius=self.space.reach), *(links for _, links in self.related)])

    @property
    def featureless(self) -> bool:
        """Whether X has no columns, so that every valid division costs nothing."""
        return isinstance(self.rows, ArrayRows) and self.rows.points.shape[1:] == (0,)

    def keeps_links(self, labels: np.ndarray, centers: np.ndarray) -> bool:
        """The audit's verdict on the rules that `Request.audit` does not cover."""
        assert isinstance(self.rows, ArrayRows)
        distances = self.space.own_costs(self.rows.points, centers, labels) ** (1 / self.space.power)
        labelling = Labelling(labels, self.request.n_clusters, distances)
        related = [*self.related, (Radius(self.space.reach), Links(radius=self.space.reach))]
        measured = (rule._measure(links, labelling) for rule, links in related)
        return all((figures <= limit.upper).all() for limit, figures in measured)

    def count(self, labels: Any, run: Run) -> tuple[np.ndarray, np.ndarray]:
        """The exact tables that `Request.audit` judges, from the labels alone."""
        return self.population.count(labels, self.request.n_clusters, run)

    def cost(self, centers: np.ndarray, labels: Any, run: Run) -> float:
        costs = self.rows.sweep(labels, run)(lambda x, weights, own: weights @ self.space.own_costs(x, centers, own))
        return float(total(costs))


def require_on_counts(constraints: Sequence[Constraint]) -> None:
    """Refuse the rules that a summary of the rows cannot keep."""
    for rule in constraints:
        if isinstance(rule, Relation) or rule._loads():
            raise ValueError(
                f"{rule!r} needs every row whole, which a coreset, a stream or split=True does not keep. "
                "Fit or assign the rows themselves, or leave it out."
            )


def _require_divisible(constraints: Sequence[Constraint], chunked: bool) -> None:
    if chunked:
        raise ValueError("Divided rows (split=True, wcost) need X in memory. Use X.compute(), or a coreset of X.")
    require_on_counts(constraints)
