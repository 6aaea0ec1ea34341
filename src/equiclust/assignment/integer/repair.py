"""Mending whole flows that break a few rules, by moving one copy at a time.

This is local search with growing penalties (as in guided local search and Feasibility Jump). A move is judged by its
cost plus the penalties on what it breaks or mends. Where no move helps a cluster, the penalties on its broken rules
rise, until it pays to pass the trouble on. So it needs no room between the bounds, and takes loads of any sign.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from equiclust._jit import inner_kernel, kernel
from equiclust._run import Run
from equiclust.assignment.dual.costs import sort_by_key
from equiclust.assignment.integer.items import CoreItems
from equiclust.assignment.integer.model import summing_error
from equiclust.constraints.rules import Rules


@dataclass(frozen=True)
class RepairSettings:
    """How penalties grow.

    Attributes:
        first_penalty: for breaking a rule by a usual copy, in median reduced costs. Cheap moves are tried first.
        growth: each sweep's rise over the last one's. Old penalties fade against new ones in about 30 sweeps.
        flat: breaking a rule at all counts as this much of a usual copy, so that a small excess is mended too.
        sweeps: the most sweeps over the clusters.
        polishing: the most sweeps that only save cost, once the rules hold.
        moves: the most moves to judge, which bounds the work on large cores.
    """

    first_penalty: float = 0.01
    growth: float = 1.03
    flat: float = 0.1
    sweeps: int = 1500
    polishing: int = 20
    moves: int = 10_000_000


_SETTINGS = RepairSettings()


class _Options(NamedTuple):
    """The items as kernels read them. Item i adds `effect[e]` to `rule[e]`, for e from `firsts[i]` to the next."""

    starts: np.ndarray
    item: np.ndarray
    center: np.ndarray
    cost: np.ndarray
    firsts: np.ndarray
    rule: np.ndarray
    effect: np.ndarray


# The layers of the state, each clusters × rules: the excess over the bound; the relaxation's multiplier; the penalty
# for a unit of excess; and what a usual copy adds.
_EXCESS, _MULTIPLIER, _PENALTY, _USUAL = range(4)


@inner_kernel
def _change(options: _Options, state: np.ndarray, source: int, target: int, flat: float) -> float:
    """What moving a copy between two options of an item adds to the cost and the penalties."""
    change, item = options.cost[target] - options.cost[source], options.item[source]
    for entry in range(options.firsts[item], options.firsts[item + 1]):
        rule = options.rule[entry]
        for cluster, sign in ((options.center[source], -1.0), (options.center[target], 1.0)):
            before = state[_EXCESS, cluster, rule]
            after = before + sign * options.effect[entry]
            if before > 0 or after > 0:
                penalty = state[_PENALTY, cluster, rule]
                change += (state[_MULTIPLIER, cluster, rule] + penalty) * (max(after, 0.0) - max(before, 0.0))
                if before <= 0 or after <= 0:
                    change += (flat if after > 0 else -flat) * penalty * state[_USUAL, cluster, rule]
    return change


@kernel
def _sweep(
    options: _Options,
    at_cluster: np.ndarray,
    starts: np.ndarray,
    clusters: np.ndarray,
    flows: np.ndarray,
    state: np.ndarray,
    rise: float,
    flat: float,
) -> int:
    """Give each of some clusters its best move in or out, or else raise its penalties. Returns the moves judged."""
    judged = 0
    for cluster in clusters:
        best, best_source, best_target = 0.0, -1, -1
        for position in range(starts[cluster], starts[cluster + 1]):
            here = at_cluster[position]
            for there in range(options.starts[options.item[here]], options.starts[options.item[here] + 1]):
                for source, target in ((here, there), (there, here)):
                    if source != target and flows[source] > 0:
                        judged += 1
                        change = _change(options, state, source, target, flat)
                        if change < best:
                            best, best_source, best_target = change, source, target
        if best_source < 0:
            for rule in range(state.shape[2]):
                if state[_EXCESS, cluster, rule] > 0:
                    state[_PENALTY, cluster, rule] += rise / state[_USUAL, cluster, rule]
            continue
        flows[best_source] -= 1
        flows[best_target] += 1
        item = options.item[best_source]
        for entry in range(options.firsts[item], options.firsts[item + 1]):
            state[_EXCESS, options.center[best_source], options.rule[entry]] -= options.effect[entry]
            state[_EXCESS, options.center[best_target], options.rule[entry]] += options.effect[entry]
    return judged


class Repairer:
    """Mends flows on one core, with every cluster in play."""

    def __init__(self, items: CoreItems, rules: Rules, run: Run) -> None:
        self._items, self._rules, self._run = items, rules, run
        effects = sparse.csr_array(items.amounts @ rules.by_class.T)
        self._options = _Options(
            items.starts,
            items.item,
            items.center,
            items.extra * items.weight[items.item],
            effects.indptr.astype(np.int64),
            effects.indices.astype(np.int64),
            effects.data,
        )
        self._by_cluster = sort_by_key(items.center.astype(np.int32), items.n_clusters)
        n_rules = len(rules.bounds)
        added = np.bincount(effects.indices, np.abs(effects.data), n_rules)
        self._usual = np.where(added > 0, added, 1.0) / np.maximum(np.bincount(effects.indices, minlength=n_rules), 1)
        # Whole numbers add up exactly. Other sums may pass a bound by their rounding, and the audit has the last word.
        error = summing_error(items, rules)
        self._tolerance = 0.0 if rules.whole and not (effects.data % 1).any() else error

    def mended(self, flows: np.ndarray, multipliers: np.ndarray) -> np.ndarray | None:
        """Whole flows near the given ones that meet the rules, or None. `multipliers` are the relaxation's."""
        flows, rise = flows.copy(), _SETTINGS.first_penalty * self._usual_reduced_cost(multipliers)
        state = np.empty((4, *multipliers.T.shape))
        state[_EXCESS] = (self._rules.excess(self._items.counts_with(flows)) - self._tolerance).T
        state[_MULTIPLIER], state[_PENALTY], state[_USUAL] = multipliers.T, rise / self._usual, self._usual
        judged = 0
        for _ in range(_SETTINGS.sweeps):
            broken = np.flatnonzero((state[_EXCESS] > 0).any(axis=1))
            if not len(broken):
                return self._polished(flows, state)
            if judged > _SETTINGS.moves:
                break
            self._run.check()
            judged += _sweep(self._options, *self._by_cluster, broken, flows, state, rise, _SETTINGS.flat)
            rise *= _SETTINGS.growth
        return None

    def _usual_reduced_cost(self, multipliers: np.ndarray) -> float:
        items = self._items
        priced = self._options.cost + items.priced(self._rules.prices(multipliers))
        reduced = priced - np.minimum.reduceat(priced, items.starts[:-1])[items.item]
        clear = reduced[reduced > 1e-9 * np.abs(priced)]
        return float(np.median(clear)) if len(clear) else 1.0

    def _polished(self, flows: np.ndarray, state: np.ndarray) -> np.ndarray:
        """Make the moves that save cost and break nothing."""
        state[_PENALTY] = np.finfo(float).max ** 0.5
        everyone = np.arange(self._items.n_clusters)
        for _ in range(_SETTINGS.polishing):
            before = flows.copy()
            _sweep(self._options, *self._by_cluster, everyone, flows, state, 0.0, 1.0)
            if np.array_equal(flows, before):
                break
        return flows
