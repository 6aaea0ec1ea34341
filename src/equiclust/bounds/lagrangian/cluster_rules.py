"""The rules on one used cluster, as bounds take them: on its weight in each class, and never stricter than asked."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from equiclust.constraints.rules import Rules
from equiclust.model.problem import Request
from equiclust.phases.presolve.counts import used_rules

# Each centre has a multiplier for each rule. Beyond both of these numbers they would not fit in memory.
_MANY_RULES, _MOST_RULES_BY_ROWS = 256, 2**23
# Each set of bounds is priced apart, so with more than these every cluster gets the loosest.
_MOST_KINDS = 12
# The classes that loads may be sorted into. Pricing a centre takes time for each of them.
_MOST_LOAD_CLASSES = 512


@dataclass(frozen=True, eq=False)
class ClusterRules:
    """terms · (a used cluster's weight in each class) ≤ the bounds of its kind.

    Attributes:
        classes: each row's class.
        terms: rules × classes, scaled so that no coefficient exceeds 1.
        bounds: kinds × rules. Clusters with the same bounds are of one *kind*.
        kinds: each cluster's kind; `counts` says how many there are of each.
    """

    classes: np.ndarray
    terms: sparse.csr_array
    bounds: np.ndarray
    kinds: np.ndarray
    counts: np.ndarray

    @classmethod
    def of(cls, request: Request, classes: np.ndarray, weights: np.ndarray, loads: np.ndarray | None) -> "ClusterRules":
        """From each row's class in the data. Without `loads`, the rules on them are dropped."""
        rules, classes = used_rules(request), request.merged[classes]
        if len(rules.bounds) > _MANY_RULES and len(rules.bounds) * len(weights) > _MOST_RULES_BY_ROWS:
            rules, classes = rules.sizes_only(), np.zeros_like(classes)
        terms, bounds = sparse.csr_array(rules.by_class), rules.bounds
        if rules.n_loads and loads is not None:
            classes, terms, bounds = _loads_as_classes(rules, classes, weights, loads)
        elif rules.n_loads:
            on_counts = np.diff(terms[:, rules.n_classes :].indptr) == 0
            terms, bounds = terms[on_counts][:, : rules.n_classes], bounds[on_counts]
        largest = abs(terms.copy()).max(axis=1).toarray().ravel()
        scales = np.where(largest > 0, largest, 1.0)
        by_cluster = bounds.T / scales
        if len(np.unique(by_cluster, axis=0)) > _MOST_KINDS:
            by_cluster = np.broadcast_to(by_cluster.max(axis=0), by_cluster.shape)
        by_kind, kinds, counts = np.unique(by_cluster, axis=0, return_inverse=True, return_counts=True)
        scaled = sparse.csr_array(sparse.diags_array(1 / scales) @ terms)
        return cls(classes, scaled, np.ascontiguousarray(by_kind), kinds.ravel(), counts)


def _loads_as_classes(
    rules: Rules, classes: np.ndarray, weights: np.ndarray, loads: np.ndarray
) -> tuple[np.ndarray, sparse.csr_array, np.ndarray]:
    """Finer classes, of rows with about the same loads for their weight, and the terms and bounds for those.

    In each rule a class counts as its row that adds the least. Every cluster that meets the rules then still does.
    """
    by_class, weighed = sparse.csr_array(rules.by_class), weights > 0
    on_loads = by_class[:, rules.n_classes :].toarray()
    rates = loads[weighed] / weights[weighed, None]
    _, first, finer = np.unique(_alike(classes[weighed], rates), return_index=True, return_inverse=True)
    least = np.zeros((len(on_loads), len(first)))
    bounds = rules.bounds.copy()
    for rule in np.flatnonzero(on_loads.any(axis=1)):
        least[rule] = np.inf
        np.minimum.at(least[rule], finer, rates @ on_loads[rule])
        # Rows of no weight have no class. Those that would make room are taken to be in every cluster.
        bounds[rule] -= np.minimum(loads[~weighed] @ on_loads[rule], 0).sum()
        # The loads were rounded when they were scaled, and a cluster may lie exactly on its bound.
        size = np.abs(loads).sum(axis=0) @ np.abs(on_loads[rule]) + abs(rules.per_size[rule]) * rules.total
        bounds[rule] += 1e-12 * size
    all_classes = np.zeros(len(weights), np.int64)
    all_classes[weighed] = finer
    return all_classes, sparse.csr_array(by_class[:, classes[weighed][first]] + sparse.csr_array(least)), bounds


def _alike(classes: np.ndarray, rates: np.ndarray) -> np.ndarray:
    """A number for each row, which only rows of one class with similar rates share. Few rows get one each."""
    if len(classes) <= _MOST_LOAD_CLASSES:
        return np.arange(len(classes))
    keys = classes.astype(np.int64)
    n_bins = max(int((_MOST_LOAD_CLASSES / len(np.unique(classes))) ** (1 / rates.shape[1])), 1)
    for column in rates.T:
        # Half of the edges follow the rows and half the amounts, so that a long tail gets its share.
        ordered, steps = np.sort(column), np.linspace(0, 1, n_bins // 2, endpoint=False)
        running = np.cumsum(np.abs(ordered - ordered[len(ordered) // 2]))
        places = np.r_[steps * len(ordered), np.searchsorted(running, steps * running[-1])].astype(np.int64)
        keys = keys * (n_bins + 1) + np.searchsorted(np.unique(ordered[places]), column, "right")
    return keys
