"""The rules on one used cluster, as bounds take them: on its weight in each class, and never stricter than asked."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from equiclust.bounds.pairs import Pairs
from equiclust.bounds.parameters import RuleLimits
from equiclust.constraints.rules import MOST, Rules
from equiclust.model.problem import Request
from equiclust.phases.presolve.counts import used_rules


@dataclass(frozen=True, eq=False)
class ClusterRules:
    """terms · (a used cluster's weight in each class) ≤ bounds. The first rule limits the cluster's size.

    Attributes:
        classes: each row's class.
        terms: rules × classes.
        bounds: clusters × rules.
        prices: what a unit of each rule's excess costs, which caps its multiplier. It is inf for a hard rule.
        site_bounds: sites × rules, which hold for a cluster at that site too; or None.
        n_sums: the first so many rules are on sums. The others are cannot-links.
        size_scale: the first rule times this counts the rows' own weight.
    """

    classes: np.ndarray
    terms: sparse.csr_array
    bounds: np.ndarray
    prices: np.ndarray
    site_bounds: np.ndarray | None
    n_sums: int
    size_scale: float = 1.0

    @classmethod
    def of(
        cls, request: Request, classes: np.ndarray, weights: np.ndarray, loads: np.ndarray | None, limits: RuleLimits
    ) -> "ClusterRules":
        """From each row's class in the data. Soft rules with no price are dropped, as are loads without `loads`."""
        hard, rules, classes = used_rules(request), request.priced_rules, request.merged[classes]
        rules = replace(rules, bounds=np.vstack([hard.bounds, rules.bounds[len(hard.bounds) :]]))
        if len(rules.bounds) > limits.many_rules and len(rules.bounds) * len(weights) > limits.most_rules_by_rows:
            rules, classes = hard.sizes_only(), np.zeros_like(classes)
        terms, room, kept = sparse.csr_array(rules.by_class), np.zeros(len(rules.bounds)), rules.price > 0
        if rules.n_loads and loads is not None:
            classes, terms, room = _loads_as_classes(rules, classes, weights, loads, limits.most_load_classes)
        elif rules.n_loads:
            kept &= np.diff(terms[:, rules.n_classes :].indptr) == 0
            terms = terms[:, : rules.n_classes]
        rows = np.flatnonzero(kept)
        at_sites = None if request.site_bounds is None else request.site_bounds[rows].T + room[rows]
        return cls(classes, terms[rows], rules.bounds[rows].T + room[rows], rules.price[rows], at_sites, len(rows))

    def _refined(self, keys: np.ndarray) -> tuple["ClusterRules", np.ndarray]:
        """With each class divided by its rows' whole keys, and one row of each new class."""
        both = self.classes.astype(np.int64) * (int(keys.max()) + 1) + keys
        _, first, classes = np.unique(both, return_index=True, return_inverse=True)
        return replace(self, classes=classes, terms=self.terms[:, self.classes[first]]), first

    def reweighted(self, factors: np.ndarray) -> "ClusterRules":
        """The same rules, for weights that are multiplied by each row's factor.

        Rows with the factor 0 vanish, so the rules that counted on them are dropped.
        """
        rules, first = self._refined(np.unique(factors, return_inverse=True)[1])
        inverse = np.divide(1, factors[first], out=np.zeros(len(first)), where=factors[first] > 0)
        rules = replace(rules, terms=sparse.csr_array(rules.terms @ sparse.diags_array(inverse)))
        return rules if factors.all() else replace(rules, bounds=np.full_like(self.bounds, np.inf), site_bounds=None)

    def with_cannot_links(self, pairs: Pairs, apart: np.ndarray) -> "ClusterRules":
        """One more rule for each of these pairs of items: a cluster's shares of the two add up to at most 1."""
        if not len(apart):
            return self
        rules, first = self._refined(np.where(np.isin(pairs.items, apart), pairs.items + 1, 0))
        items = pairs.items[first]
        added = sparse.csr_array(((items == apart[:, :1]) | (items == apart[:, 1:])) / pairs.item_weights[items])

        def widened(bounds: np.ndarray) -> np.ndarray:
            return np.hstack([bounds, np.ones((len(bounds), len(apart)))])

        return replace(
            rules,
            terms=sparse.vstack([rules.terms, added], format="csr"),
            bounds=widened(self.bounds),
            prices=np.r_[self.prices, np.full(len(apart), np.inf)],
            site_bounds=None if self.site_bounds is None else widened(self.site_bounds),
        )

    def normalised(self, soft_factor: float) -> "ClusterRules":
        """Scaled so that no coefficient exceeds 1, and with the prices of soft rules multiplied by a factor."""
        largest = abs(self.terms.copy()).max(axis=1).toarray().ravel()
        scales = np.where(largest > 0, largest, 1.0)
        return replace(
            self,
            terms=sparse.csr_array(sparse.diags_array(1 / scales) @ self.terms),
            bounds=np.ascontiguousarray(self.bounds / scales),
            prices=self.prices * scales * soft_factor,
            site_bounds=None if self.site_bounds is None else np.ascontiguousarray(self.site_bounds / scales),
            size_scale=self.size_scale * float(scales[MOST]),
        )

    def by_kind(self, most_kinds: int, n_skipped: int = 0) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Clusters with the same bounds are of one *kind*: each kind's bounds, each cluster's kind, and their counts.

        The first so many clusters are skipped. If that leaves none, there is one kind with a count of 0.
        """
        bounds = self.bounds[n_skipped:]
        if not len(bounds):
            return self.bounds[:1], np.zeros(0, np.int64), np.zeros(1, np.int64)
        if len(np.unique(bounds, axis=0)) > most_kinds:
            bounds = np.broadcast_to(bounds.max(axis=0), bounds.shape)
        by_kind, kinds, counts = np.unique(bounds, axis=0, return_inverse=True, return_counts=True)
        return np.ascontiguousarray(by_kind), kinds.ravel(), counts

    def hard_sums(self) -> tuple[sparse.csr_array, np.ndarray]:
        """The terms and bounds of the hard rules on sums that hold for every used cluster."""
        loosest = self.bounds.max(axis=0)
        kept = np.flatnonzero((np.isfinite(loosest) & np.isinf(self.prices))[: self.n_sums])
        return self.terms[kept], loosest[kept]


def _loads_as_classes(
    rules: Rules, classes: np.ndarray, weights: np.ndarray, loads: np.ndarray, most_classes: int
) -> tuple[np.ndarray, sparse.csr_array, np.ndarray]:
    """Finer classes of rows with similar loads for their weight, their terms, and the room to add to each bound.

    In each rule a class counts as its row that adds the least. Every cluster that meets the rules then still does.
    """
    by_class, weighed = sparse.csr_array(rules.by_class), weights > 0
    on_loads = by_class[:, rules.n_classes :].toarray()
    rates = loads[weighed] / weights[weighed, None]
    keys = _alike(classes[weighed], rates, most_classes)
    _, first, finer = np.unique(keys, return_index=True, return_inverse=True)
    least = np.zeros((len(on_loads), len(first)))
    room = np.zeros(len(on_loads))
    for rule in np.flatnonzero(on_loads.any(axis=1)):
        least[rule] = np.inf
        np.minimum.at(least[rule], finer, rates @ on_loads[rule])
        # Rows of no weight have no class. Those that would make room are taken to be in every cluster.
        room[rule] -= np.minimum(loads[~weighed] @ on_loads[rule], 0).sum()
        # The loads were rounded when they were scaled, and a cluster may lie exactly on its bound.
        size = np.abs(loads).sum(axis=0) @ np.abs(on_loads[rule]) + abs(rules.per_size[rule]) * rules.total
        room[rule] += 1e-12 * size
    all_classes = np.zeros(len(weights), np.int64)
    all_classes[weighed] = finer
    return all_classes, sparse.csr_array(by_class[:, classes[weighed][first]] + sparse.csr_array(least)), room


def _alike(classes: np.ndarray, rates: np.ndarray, most_classes: int) -> np.ndarray:
    """A number for each row, which only rows of one class with similar rates share. Few rows get one each."""
    if len(classes) <= most_classes:
        return np.arange(len(classes))
    keys = classes.astype(np.int64)
    n_bins = max(int((most_classes / len(np.unique(classes))) ** (1 / rates.shape[1])), 1)
    for column in rates.T:
        # Half of the edges follow the rows and half the amounts, so that a long tail gets its share.
        ordered, steps = np.sort(column), np.linspace(0, 1, n_bins // 2, endpoint=False)
        running = np.cumsum(np.abs(ordered - ordered[len(ordered) // 2]))
        places = np.r_[steps * len(ordered), np.searchsorted(running, steps * running[-1])].astype(np.int64)
        keys = keys * (n_bins + 1) + np.searchsorted(np.unique(ordered[places]), column, "right")
    return keys
