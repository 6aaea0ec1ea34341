"""Rows in a space with a checked request, and the exact verdict on labels for them."""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain
from typing import Any

import numpy as np
from scipy import sparse

from equiclust._row_names import row_name
from equiclust._run import Run
from equiclust.constraints.aims import LeaveOut, WorstGroup, worst_groups_of
from equiclust.constraints.attributes import Attributes
from equiclust.constraints.audit import Audit, Observed
from equiclust.constraints.base import Constraint
from equiclust.constraints.exact import exact_sums
from equiclust.constraints.kinds import Chromatic, as_constraints
from equiclust.constraints.links import FREE, Links, SoftLinks
from equiclust.constraints.loads import carried_loads
from equiclust.constraints.population import Population
from equiclust.constraints.relations import (
    Connected,
    Labelling,
    Radius,
    Relation,
    is_relation,
    links_of,
    require_in_memory,
    soft_links_of,
)
from equiclust.constraints.site_rules import (
    OpeningCost,
    Quotas,
    opening_of,
    quotas_of,
    read_sites,
    require_quotas,
    table_of_sites,
)
from equiclust.constraints.sites import Sites
from equiclust.constraints.soft import Soft, unwrapped
from equiclust.data.chunked_rows import rows_of, worth_fetching
from equiclust.data.chunks import Chunks
from equiclust.data.rows import ArrayRows, Block, Points, Rows, total
from equiclust.geometry.base import Centers, Space
from equiclust.geometry.finite import Finite
from equiclust.model.request import Request as Request
from equiclust.model.request import WeightRange
from equiclust.model.solution import Score


@dataclass(frozen=True, eq=False)
class Problem:
    """Rows in a space, and what is asked of them. The engine weighs rows in multiples of `request.census.unit`.

    Attributes:
        population: the rows as the audit counts them.
        related: the hard rules on particular rows. Prices leave these out, so their bounds are those of a relaxation.
        soft_related: the soft ones.
    """

    space: Space
    rows: Rows
    request: Request
    population: Population
    related: tuple[tuple[Relation, Links], ...] = ()
    soft_related: tuple[tuple[Soft, Links], ...] = ()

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
        site_attributes: Any = None,
        allow_empty: bool = False,
        divisible: bool = False,
        any_number: bool = False,
    ) -> "Problem":
        """With `any_number`, the number of clusters is still to be chosen, so pins may go beyond `n_clusters`."""
        n, run, chunked = points.shape[0], Run(), isinstance(points, Chunks)
        listed = as_constraints(constraints, sensitive_features is not None)
        if chunked:
            require_in_memory(listed)
        if divisible and space.reach < np.inf:
            raise ValueError("A matrix with inf needs whole rows. Leave out split=True, or give finite distances.")
        if divisible:
            _require_divisible(listed, chunked)
        population = Population.read(points if chunked else n, sensitive_features, sample_weight, run, divisible)
        if not divisible and any(isinstance(unwrapped(rule), Chromatic) for rule in listed):
            population = population.split_by_weight(run)
        columns = Attributes(attributes, n)
        population = population.with_loads(listed, columns, run)
        if chunked and worth_fetching(points):
            population = population.fetched()
        if (sites := _sites_of(space, listed, site_attributes, columns)) is not None:
            population = replace(population, census=replace(population.census, sites=sites))
        census, weights = population.census, population.weights
        loads = carried_loads(census.loads, population.columns, weights, run) if census.loads else None
        weight_range = WeightRange(n) if weights is None else WeightRange.of(weights, run)
        request = Request(listed, census, weight_range, n_clusters, allow_empty, divisible)
        rows = rows_of(points, population.classes, weights, loads)
        related, soft_related = tuple(links_of(listed, n, columns)), tuple(soft_links_of(listed, n, columns))
        problem = cls(space, rows, request, population, related, soft_related)
        problem._require_consistent(any_number)
        return problem

    def _require_consistent(self, any_number: bool) -> None:
        """Refuse at once what would otherwise fail only when a phase first asks for it."""
        if sum(isinstance(unwrapped(rule), Connected) for rule in self.request.constraints) > 1:
            raise ValueError("Give one Connected, with one graph of neighbours.")
        request = self.request
        _ = self.worst_groups  # Working these out checks the columns that `WorstGroup` names.
        pins, k = self.links.pins, request.n_clusters
        used = (1, np.inf) if any_number else (1, k) if request.allow_empty else (k, k)
        require_quotas(request.constraints, request.census, *used)
        if pins is not None and not any_number and pins.max() >= k:
            raise ValueError(
                f"{row_name(int(pins.argmax()), capital=True)} is pinned to cluster {pins.max()}, but the {k} clusters "
                f"are numbered from 0 to {k - 1}. Change the pin, or use at least {pins.max() + 1} clusters."
            )

    @cached_property
    def links(self) -> Links:
        """All hard relations as one."""
        return Links.joined([Links(radius=self.space.reach), *(links for _, links in self.related)])

    @cached_property
    def soft_links(self) -> tuple[SoftLinks, ...]:
        """One for each soft relation. A pin to a cluster beyond the last is left out, since all labels break it."""
        unit = float(self.request.census.unit)
        return tuple(
            SoftLinks(self._attainable(links), None if soft.price is None else soft.price / unit)
            for soft, links in self.soft_related
        )

    def _attainable(self, links: Links, held: np.ndarray | None = None) -> Links:
        """The links without pins to clusters beyond the last, and without those of rows that `held` pins already."""
        if links.pins is None:
            return links
        kept = (links.pins < self.request.n_clusters) & (True if held is None else held == FREE)
        return replace(links, pins=np.where(kept, links.pins, FREE))

    @cached_property
    def opening(self) -> np.ndarray | None:
        """What using each site adds to the objective. Where centres lie anywhere, it has one entry for them all."""
        return opening_of(self.request.constraints, self.request.census, getattr(self.space, "n_sites", 1))

    @cached_property
    def quotas(self) -> Quotas | None:
        return quotas_of(self.request.constraints, self.request.census)

    @cached_property
    def worst_groups(self) -> np.ndarray | None:
        """Under `WorstGroup`, classes of the census × groups, True where the class lies in the group."""
        return worst_groups_of(self.request.constraints, self.request.census)

    @property
    def plain(self) -> bool:
        """Whether there is no soft rule, price or other aim, so that the objective is the sum of the distances."""
        priced = any(isinstance(rule, Soft | LeaveOut | OpeningCost) for rule in self.request.constraints)
        return not priced and self.worst_groups is None and not self.space.minimax

    @property
    def objective_unit(self) -> float:
        """The factor from `Score.objective` to the user's. A mean cost or a radius has no unit of weight."""
        return float(self.request.census.unit) if self.worst_groups is None and not self.space.minimax else 1.0

    @property
    def given_centers(self) -> bool:
        """Whether every centre is fixed, so that only the labels are sought."""
        return len(self.space.fixed) == self.request.n_clusters

    @property
    def featureless(self) -> bool:
        """Whether X has no columns, so that every valid division costs nothing."""
        return isinstance(self.rows, ArrayRows) and self.rows.points.shape[1:] == (0,)

    def changed(self, **request_fields: Any) -> "Problem":
        return replace(self, request=self.request.changed(**request_fields))

    def at(self, centers: Centers) -> "Problem":
        """The problem in which each cluster has the bounds of its centre's site. Its rules keep their rows."""
        census = self.request.census
        return self if census.sites is None else self.changed(census=replace(census, sites=census.sites.at(centers)))

    def hardened(self) -> "Problem":
        """The problem in which the soft rules with no price are hard, and a `LeaveOut` of the fewest rows is gone.

        Soft pins that no labels can keep are dropped: those beyond the last cluster, and those of rows with a hard pin.
        """
        constraints = tuple(
            rule.rule if isinstance(rule, Soft) and rule.price is None else rule
            for rule in self.request.constraints
            if not (isinstance(rule, LeaveOut) and rule._fewest)
        )
        if constraints == self.request.constraints:
            return self
        held = self.links.pins
        hard = [(soft.rule, self._attainable(links, held)) for soft, links in self.soft_related if soft.price is None]
        priced = tuple((soft, links) for soft, links in self.soft_related if soft.price is not None)
        return replace(self.changed(constraints=constraints), related=(*self.related, *hard), soft_related=priced)

    def without_worst_group(self) -> "Problem":
        """The problem in which the total cost is the aim."""
        return self.changed(constraints=tuple(c for c in self.request.constraints if not isinstance(c, WorstGroup)))

    def on_sums(self) -> "Problem":
        """The problem without any relation, hard or soft. In it, an `inf` in a matrix is only a high cost."""
        space = self.space
        if not (self.related or self.soft_related or space.reach < np.inf):
            return self
        if space.reach < np.inf:
            space = copy(space)
            space.reach = np.inf
        return replace(self, space=space, request=self.request.on_sums(), related=(), soft_related=())

    def count(self, labels: Any, run: Run) -> tuple[np.ndarray, np.ndarray]:
        """The exact tables that `Request.audit` judges, from the labels or the flows alone."""
        k = self.request.n_clusters
        if not sparse.issparse(labels):
            return self.population.count(labels, k, run)
        classes = np.repeat(self.population.classes[:].astype(np.int64), np.diff(labels.indptr))
        units = exact_sums(classes * k + labels.indices, labels.data, self.request.census.table.n_classes * k)
        return units.reshape(-1, k), units.reshape(-1, k)

    def cost(self, centers: Centers, labels: Any, run: Run) -> float:
        """The sum of weight × cost at the own centre, over the rows that are in a cluster."""
        costs = self.rows.sweep(labels, run)(lambda x, weights, own: weights @ self.space.own_costs(x, centers, own))
        return float(total(costs))

    def _radius(self, centers: Centers, labels: np.ndarray) -> float:
        """The greatest distance of a row from its centre, whatever the row weighs."""
        assert isinstance(self.rows, ArrayRows)
        distances = self.space.own_costs(self.rows.points, centers, np.maximum(labels, 0))
        return float(distances.max(where=labels >= 0, initial=0.0))

    def class_costs(self, centers: Centers, labels: Any, run: Run) -> np.ndarray:
        """`cost` for each class of the census."""
        space, n_classes = self.space, self.request.census.table.n_classes

        def of_block(block: Block, own: np.ndarray) -> np.ndarray:
            costs = space.own_costs(block.points, centers, np.maximum(own, 0))
            return np.bincount(block.classes, np.where(own >= 0, block.full_weights * costs, 0.0), n_classes)

        return total(self.rows.map_labelled(of_block, labels, run))

    def _observed(self, labels: Any, centers: Centers, soft: Sequence[tuple[Soft, Links]]) -> Observed:
        related, reach = list(self.related), self.space.reach
        if reach < np.inf:
            related.append((Radius(reach), Links(radius=reach)))
        if not related and not soft:
            return Observed()
        assert isinstance(self.rows, ArrayRows)
        distances = None
        if any(isinstance(unwrapped(rule), Radius) for rule, _ in chain(related, soft)):
            distances = self.space.own_costs(self.rows.points, centers, np.maximum(labels, 0)) ** (1 / self.space.power)
        return Observed.of(related, soft, Labelling(labels, self.request.n_clusters, distances))

    def audit(self, labels: Any, centers: Centers, tables: tuple[np.ndarray, np.ndarray]) -> Audit:
        """The exact verdict on every rule. `tables` are those of `count` for these labels."""
        return self.at(centers).request.audit(*tables, self._observed(labels, centers, self.soft_related))

    def score(self, labels: Any, centers: Centers, run: Run, cost: float | None = None) -> Score:
        """The exact score of labels or flows. Passing their `cost`, the distances alone, saves a pass over the rows."""
        return self.scored(self.audit(labels, centers, self.count(labels, run)), labels, centers, run, cost)[0]

    def scored(
        self,
        verdict: Audit,
        labels: Any,
        centers: Centers,
        run: Run,
        cost: float | None = None,
        class_costs: np.ndarray | None = None,
    ) -> tuple[Score, float]:
        """The score and the cost of labels that have been audited already.

        Under `WorstGroup` the objective is the greatest mean cost of any group's placed rows, plus all prices in the
        user's units. Passing their `class_costs` then saves the pass.
        """
        census, outside = self.request.census, self.request.leave_out
        unit, breaches = float(census.unit), list(chain(*verdict._by_soft))
        left_out = float(verdict.left_out / census.unit)
        prices = sum(each.soft.price * float(each.total) for each in breaches if each.soft.price) / unit
        prices += 0.0 if outside is None else outside.price * left_out
        if self.opening is not None:
            sites = centers if self.space.finite else np.zeros(len(centers), int)
            prices += float(self.opening[sites[verdict._used]].sum())
        if self.worst_groups is None:
            cost = self.cost(centers, labels, run) if cost is None else cost
            objective = self._radius(centers, labels) if self.space.minimax else cost + prices
        else:
            by_class = self.class_costs(centers, labels, run) if class_costs is None else class_costs
            costs, weights = by_class @ self.worst_groups, verdict._placed_units.astype(float) @ self.worst_groups
            cost = float(by_class.sum())
            objective = float((costs[weights > 0] / weights[weights > 0]).max(initial=0.0)) + prices * unit
        # Without a `LeaveOut`, every row must be placed.
        unplaced = outside is None and not self.request.divisible and verdict._placed_rows < len(self.rows)
        breach = float(sum(each.in_rows(census) for each in breaches if each.soft.price is None))
        fewest = outside is not None and outside.fewest
        return Score(verdict._n_violations + unplaced, left_out if fewest else 0.0, breach, objective), cost


def _sites_of(
    space: Space, constraints: Sequence[Constraint], site_attributes: Any, columns: Attributes
) -> Sites | None:
    """The columns that the constraints read about sites. Where the sites are the rows, `attributes` may hold them."""
    asker = next((rule for rule in constraints if rule._site_columns()), None)
    if asker is None:
        return None
    if not isinstance(space, Finite):
        raise ValueError(
            f"{asker!r} reads the column {asker._site_columns()[0]!r} of site_attributes, and here the centres are not "
            "picked from sites. Use FairKMedoids or assign, and pass site_attributes=."
        )
    rows = columns if space.on_rows else None
    return read_sites(constraints, table_of_sites(asker, site_attributes, space.n_sites, rows))


def require_on_counts(constraints: Sequence[Constraint]) -> None:
    """Refuse the rules that a summary of the rows cannot keep."""
    for rule in constraints:
        if is_relation(rule) or rule._loads() or isinstance(rule, LeaveOut):
            reason = "needs every row whole, which a coreset, a stream or split=True does not keep"
        elif rule._site_columns() or isinstance(rule, OpeningCost):
            reason = "is a rule on sites, which a coreset, a stream or split=True does not take"
        else:
            continue
        raise ValueError(f"{rule!r} {reason}. Fit or assign the rows themselves, or leave it out.")


def _require_divisible(constraints: Sequence[Constraint], chunked: bool) -> None:
    if chunked:
        raise ValueError("Divided rows (split=True, wcost) need X in memory. Use X.compute(), or a coreset of X.")
    require_on_counts(constraints)
