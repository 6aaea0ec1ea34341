"""A problem in memory as whole items: rows that stay together are one item, which carries the sum of their loads."""

from functools import cached_property

import numpy as np
from scipy import sparse

from equiclust.constraints.links import components
from equiclust.constraints.relations import DISTANCE_ROUNDING
from equiclust.constraints.rules import Rules
from equiclust.data.rows import ArrayRows
from equiclust.geometry.base import Centers
from equiclust.model.problem import Problem
from equiclust.model.relations import PricedLinks, Relations
from equiclust.model.resources import SUM_ROUNDING, Resources

# The most amounts that all items may use together. They take 16 bytes each, and a few copies are made.
_MOST_AMOUNTS = 2**26
# A search adds the levels of a score into one number. Each level counts this many times the most that one item could
# add to the next. The results of searches are still compared level by level.
_LEVEL_RATIO = 300.0


class Items:
    """What the phases on whole rows read: the items, their resources and relations, and the clusters.

    Where rows may be left out, there is one more label than there are clusters. It stands for the outside cluster,
    which has no centre and no rules.

    Args:
        rules: by default the problem's own, with their prices. Tighter ones may be given if they are known to hold.
        strict: whether to narrow the bounds on sums that floats cannot add exactly. By default they are widened.

    Attributes:
        of_row: each row's item.
        masses, row_masses: the weights in the cost. They differ from those in the rules if the rows have `Factors`.
        closable: whether a cluster may be closed, which frees it of its bounds.
    """

    def __init__(self, problem: Problem, rules: Rules | None = None, strict: bool = False) -> None:
        assert isinstance(problem.rows, ArrayRows)
        self.problem, self.rows, self.links, self.strict = problem, problem.rows, problem.links, strict
        request, n_rows = problem.request, len(self.rows)
        self.of_row = components(self.links.together, n_rows) if len(self.links.together) else np.arange(n_rows)
        self.row_weights = np.ones(n_rows) if self.rows.weights is None else self.rows.weights
        self.weights = np.bincount(self.of_row, self.row_weights)
        factors = self.rows.factors
        self.row_masses = self.row_weights * (1.0 if factors is None else factors.by_class[self.rows.classes])
        self.masses = np.bincount(self.of_row, self.row_masses)
        self.merged = len(self.weights) < n_rows
        self.n_clusters, self.outside = request.n_clusters, request.leave_out
        self.n_labels = self.n_clusters + (self.outside is not None)
        self.closable = request.closable or (request.allow_empty and request.site_bounds is not None)
        soft = [PricedLinks(links, price or 0.0, float(price is None)) for links, price in problem.soft_links]
        self.relations = Relations([PricedLinks(self.links), *soft], self.of_row, len(self))
        self._rules = request.priced_rules if rules is None else rules

    def __len__(self) -> int:
        return len(self.weights)

    @staticmethod
    def fit_in_memory(problem: Problem) -> bool:
        """Whether the rows are in memory and whole, and their resources would not take too much of it."""
        if not isinstance(problem.rows, ArrayRows) or problem.request.divisible:
            return False
        # A rule on a share involves every row, and any other only the rows of its groups.
        return len(problem.rows) * int(np.count_nonzero(problem.request.priced_rules.per_size)) <= _MOST_AMOUNTS

    @cached_property
    def resources(self) -> Resources:
        request, k = self.problem.request, self.n_clusters
        cells = self.row_weights, (self.of_row, request.merged[self.rows.classes])
        lines = sparse.csr_array(cells, (len(self), self._rules.n_classes))
        if self.rows.loads is not None:
            lines = sparse.hstack([lines, sparse.csr_array(self.summed(self.rows.loads))], format="csr")
        found = Resources.of(self._rules, lines, request.site_bounds, self.strict)
        if not request.allow_empty and not self._keeps_clusters_used(found):
            found = found.with_resource(1.0 * (self.weights > 0), np.ones(k), np.full(k, np.inf))
        if self.outside is None:
            return found
        # The last resource is the weight, which is bounded in the outside cluster alone.
        most = np.r_[np.full(k, np.inf), self.outside.most * (1 + SUM_ROUNDING) / self.weight_unit]
        found = found.with_unbounded_cluster()
        return found.with_resource(self.weights / self.weight_unit, np.full(k + 1, -np.inf), most)

    def _keeps_clusters_used(self, found: Resources) -> bool:
        """Whether a hard lower bound already forces an item of positive weight into every cluster.

        A bound below half a usual amount does not count, since a search would hardly notice that it is broken.
        """
        weightless_users = np.bincount(found.amounts.indices, self.weights[found.users] == 0, len(found))
        usual = (found.most - found.least) / np.maximum(found.n_users, 1)
        return bool((found.hard & (weightless_users == 0) & (found.low.min(axis=0) >= usual / 2)).any())

    @cached_property
    def weight_unit(self) -> float:
        """A power of two near the usual weight of an item."""
        return float(2.0 ** np.frexp(self.weights[self.weights > 0].mean() / 1.5)[1])

    @cached_property
    def opens(self) -> np.ndarray:
        """Whether each item makes its cluster a used one. Only an item with no weight and no amounts does not."""
        return (self.weights > 0) | (np.diff(self.resources.amounts.indptr) > 0)

    @cached_property
    def symmetric(self) -> bool:
        """Whether all clusters have the same bounds and no pins, so that only their centres tell them apart."""
        low, high = self.resources.low[: self.n_clusters], self.resources.high[: self.n_clusters]
        return bool((low == low[0]).all() and (high == high[0]).all() and not len(self.relations.pins.item))

    @cached_property
    def soft(self) -> bool:
        """Whether anything but distances and opening costs counts in the score."""
        return len(self.relations.rules) > 1 or self.outside is not None or not self.resources.hard.all()

    @cached_property
    def mixed(self) -> bool:
        """Whether more than one resource is bounded, leaving out those that only keep a cluster from being empty."""
        return bool(np.count_nonzero(self.resources.binding) > 1)

    @cached_property
    def tightest(self) -> int | None:
        """The resource that leaves least room, among those that many items use and that have no negative amount."""
        resources, k = self.resources, self.n_clusters
        common = resources.n_users >= resources.n_users.max(initial=1) / 4
        usable = np.flatnonzero(common & (resources.least == 0) & resources.binding)
        if not len(usable):
            return None
        totals = resources.most[usable]
        low, high = (np.clip(side[:k, usable], 0, totals).sum(axis=0) for side in (resources.low, resources.high))
        return int(usable[(np.minimum(high - totals, totals - low) / totals).argmin()])

    @cached_property
    def sizes(self) -> np.ndarray:
        """Each item's amount of the tightest resource, or 1."""
        return np.ones(len(self)) if self.tightest is None else self.resources.column(self.tightest)

    @cached_property
    def members(self) -> sparse.csr_array:
        """Items × rows, 1 where the row is in the item."""
        return sparse.csr_array((np.ones(len(self.of_row)), (self.of_row, np.arange(len(self.of_row)))))

    @cached_property
    def first_rows(self) -> np.ndarray:
        return self.members.indices[self.members.indptr[:-1]].astype(np.int64) if self.merged else self.of_row

    def summed(self, by_row: np.ndarray) -> np.ndarray:
        return self.members @ by_row if self.merged else by_row

    def averaged(self, by_row: np.ndarray) -> np.ndarray:
        """Each item's weighted mean of a table with a line for each row. An item of no weight takes its first row's."""
        if not self.merged:
            return by_row
        means, weighty = by_row[self.first_rows].astype(np.float64), self.masses > 0
        means[weighty] = self.summed(by_row * self.row_masses[:, None])[weighty] / self.masses[weighty, None]
        return means

    def row_labels(self, labels: np.ndarray) -> np.ndarray:
        """From a label for each item to the labels that users get, with -1 for a row that is left out."""
        return np.where(labels < self.n_clusters, labels, -1)[self.of_row].astype(np.int32)

    def item_labels(self, row_labels: np.ndarray) -> np.ndarray:
        """The reverse of `row_labels`. An item whose rows are split follows its first row."""
        labels = np.asarray(row_labels)[self.first_rows].astype(np.int64)
        return np.where(labels < 0, self.n_clusters, labels)

    def openings(self, centers: Centers) -> np.ndarray:
        """What it costs to use each of some centres."""
        costs = self.problem.opening
        if costs is None:
            return np.zeros(len(centers))
        return np.full(len(centers), costs[0]) if len(costs) == 1 else costs[centers]

    def beyond(self, radius: float, costs: np.ndarray) -> np.ndarray:
        """Which of some rows' costs, before their weights, are those of a centre beyond a radius."""
        return costs > (radius * (1 + DISTANCE_ROUNDING / 2)) ** self.problem.space.power

    @cached_property
    def breach_price(self) -> float:
        """What a search charges for one row of breach of the soft rules that have no price."""
        space, points, resources = self.problem.space, self.rows.points, self.resources
        farthest = 0.0
        if not self.problem.featureless:
            # No two rows are farther apart than twice the distance from the first row to the farthest.
            farthest = 2**space.power * space.costs(points, space.centers_at(points[:1], np.zeros(1, np.int64))).max()
        prices = [*resources.price[~resources.hard], *(rule.price for rule in self.relations.rules[1:])]
        prices += [] if self.problem.opening is None else [self.problem.opening.max()]
        for_weight = max(farthest * self.masses.max(), self.outside.price * self.weights.max() if self.outside else 0.0)
        return _LEVEL_RATIO * float(max([for_weight, *prices]) or 1.0)

    @cached_property
    def outside_price(self) -> float:
        """What a search charges for a unit of weight that is left out."""
        if self.outside is None or not self.outside.fewest:
            return self.outside.price if self.outside else 0.0
        breaches = self.resources.breach.any() or any(rule.breach for rule in self.relations.rules)
        return self.breach_price * (_LEVEL_RATIO if breaches else 1.0) / self.weight_unit

    def paid(self, price: np.ndarray | float, breach: np.ndarray | float) -> np.ndarray:
        """A price and a breach with no price as one number, in which the breach far outweighs the price."""
        return np.asarray(price + self.breach_price * breach if np.any(breach) else price)
