"""Mending whole flows that break a few rules, by moving one or two copies at a time.

This is local search with growing penalties (as in guided local search and Feasibility Jump). A move is judged by its
cost plus the penalties on what it breaks or mends. Where no move helps a cluster, the penalties on its broken rules
rise, until a move pays even though it breaks a rule in another cluster. So it needs no room between the bounds,
and takes loads of any sign.

A soft rule's penalty stops at its price. From then on its excess is paid for, and no longer counts as broken.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from equiclust._jit import inner_kernel, kernel
from equiclust._run import Run
from equiclust.constraints.rules import Rules
from equiclust.phases.dual.costs import sort_by_key
from equiclust.phases.exact.core_items import CoreItems
from equiclust.phases.exact.formulation import summing_error
from equiclust.phases.rounding.parameters import RepairParameters

# A reduced cost below this fraction of the largest cost is a tie.
_TIE = 1e-12
# A pair of moves must gain by more than rounding.
_CLEARLY = 1 + 1e-9


class _Options(NamedTuple):
    """The items as kernels read them. Item i adds `effect[e]` to `rule[e]`, for e from `firsts[i]` to the next."""

    starts: np.ndarray
    item: np.ndarray
    center: np.ndarray
    cost: np.ndarray
    firsts: np.ndarray
    rule: np.ndarray
    effect: np.ndarray
    by_cluster: np.ndarray
    cluster_starts: np.ndarray


class _State(NamedTuple):
    """Arrays of clusters × rules.

    Attributes:
        excess: how far each left-hand side lies above its bound.
        multiplier: what a unit of excess costs in the relaxation.
        penalty: what a unit of excess costs beyond that.
        cap: the most that it costs in all.
        usual: what a usual copy adds to the left-hand side.
    """

    excess: np.ndarray
    multiplier: np.ndarray
    penalty: np.ndarray
    cap: np.ndarray
    usual: np.ndarray

    @property
    def broken(self) -> np.ndarray:
        return (self.excess > 0) & (self.multiplier + self.penalty < self.cap)


@inner_kernel
def _change(options: _Options, state: _State, source: int, target: int, charge: float) -> float:
    """What moving a copy between two options of an item adds to the cost and the penalties.

    `charge` is `RepairParameters.fixed_charge`.
    """
    change, item = options.cost[target] - options.cost[source], options.item[source]
    for entry in range(options.firsts[item], options.firsts[item + 1]):
        rule = options.rule[entry]
        for cluster, sign in ((options.center[source], -1.0), (options.center[target], 1.0)):
            before = state.excess[cluster, rule]
            after = before + sign * options.effect[entry]
            if before > 0 or after > 0:
                penalty, cap = state.penalty[cluster, rule], state.cap[cluster, rule]
                change += min(state.multiplier[cluster, rule] + penalty, cap) * (max(after, 0.0) - max(before, 0.0))
                if (before <= 0 or after <= 0) and cap == np.inf:
                    change += (charge if after > 0 else -charge) * penalty * state.usual[cluster, rule]
    return change


@inner_kernel
def _mends(options: _Options, state: _State, source: int, cluster: int) -> bool:
    """Whether moving a copy from this option, into or out of the cluster, lessens any of its excesses."""
    item, sign = options.item[source], -1.0 if options.center[source] == cluster else 1.0
    for entry in range(options.firsts[item], options.firsts[item + 1]):
        if sign * options.effect[entry] < 0 < state.excess[cluster, options.rule[entry]]:
            return True
    return False


@inner_kernel
def _best_move(
    options: _Options, flows: np.ndarray, state: _State, cluster: int, charge: float, mending: bool
) -> tuple[float, int, int]:
    """The least change by a move into or out of a cluster, and its two options. `mending` moves must help it."""
    best, best_source, best_target = np.inf, -1, -1
    for position in range(options.cluster_starts[cluster], options.cluster_starts[cluster + 1]):
        here = options.by_cluster[position]
        for there in range(options.starts[options.item[here]], options.starts[options.item[here] + 1]):
            for source, target in ((here, there), (there, here)):
                if source != target and flows[source] > 0 and (not mending or _mends(options, state, source, cluster)):
                    change = _change(options, state, source, target, charge)
                    if change < best:
                        best, best_source, best_target = change, source, target
    return best, best_source, best_target


@inner_kernel
def _move(options: _Options, flows: np.ndarray, state: _State, source: int, target: int) -> None:
    flows[source] -= 1
    flows[target] += 1
    item = options.item[source]
    for entry in range(options.firsts[item], options.firsts[item + 1]):
        state.excess[options.center[source], options.rule[entry]] -= options.effect[entry]
        state.excess[options.center[target], options.rule[entry]] += options.effect[entry]


@inner_kernel
def _improves(options: _Options, flows: np.ndarray, state: _State, cluster: int, charge: float, broken: bool) -> bool:
    """Make a cluster's best move if it pays, alone or followed by the best move in the other cluster."""
    change, source, target = _best_move(options, flows, state, cluster, charge, broken)
    if source < 0 or (change >= 0 and not broken):
        return False
    _move(options, flows, state, source, target)
    if change < 0:
        return True
    other = options.center[source] + options.center[target] - cluster
    next_change, next_source, next_target = _best_move(options, flows, state, other, charge, False)
    if next_change < -change * _CLEARLY and next_source != target:
        _move(options, flows, state, next_source, next_target)
        return True
    _move(options, flows, state, target, source)
    return False


@kernel
def _sweeps(
    options: _Options, flows: np.ndarray, state: _State, rises: np.ndarray, charge: float, everywhere: bool
) -> int:
    """For each rise: improve every cluster that breaks a rule, or else raise its penalties by that much.

    With `everywhere`, the other clusters are improved too. Returns how many clusters were visited.
    """
    visits = 0
    for rise in rises:
        for cluster in range(len(state.excess)):
            broken = exceeded = False
            for rule in range(state.excess.shape[1]):
                if state.excess[cluster, rule] > 0:
                    exceeded = True
                    broken |= state.multiplier[cluster, rule] + state.penalty[cluster, rule] < state.cap[cluster, rule]
            if not broken and not everywhere:
                continue
            visits += 1
            improved = _improves(options, flows, state, cluster, charge, broken)
            if exceeded and not broken and not improved:
                _improves(options, flows, state, cluster, charge, exceeded)
            elif not improved:
                for rule in range(state.excess.shape[1]):
                    if state.excess[cluster, rule] > 0:
                        state.penalty[cluster, rule] += rise / state.usual[cluster, rule]
    return visits


class Repairer:
    """Mends flows on one core, with every cluster used."""

    def __init__(self, items: CoreItems, rules: Rules, run: Run, parameters: RepairParameters) -> None:
        self._items, self._rules, self._run, self._parameters = items, rules, run, parameters
        effects = sparse.csr_array(items.amounts @ rules.by_class.T)
        self._options = _Options(
            items.starts,
            items.item,
            items.center,
            items.extra * items.weight[items.item],
            effects.indptr.astype(np.int64),
            effects.indices.astype(np.int64),
            effects.data,
            *sort_by_key(items.center.astype(np.int32), items.n_clusters),
        )
        self._effects, n_rules = effects, len(rules.bounds)
        added = np.bincount(effects.indices, np.abs(effects.data), n_rules)
        self._usual = np.where(added > 0, added, 1.0) / np.maximum(np.bincount(effects.indices, minlength=n_rules), 1)
        # Whole numbers add up exactly. Other sums may pass a bound by their rounding, and the audit has the last word.
        error = summing_error(items, rules)
        self._tolerance = 0.0 if rules.whole and not (effects.data % 1).any() else error

    @cached_property
    def bulk(self) -> np.ndarray:
        """For a copy of each item, the largest fraction that it makes up of what all rows add to one rule."""
        rules, effects = self._rules, self._effects
        in_all = abs(rules.by_class.copy()) @ np.r_[rules.totals, np.full(rules.n_loads, rules.total)]
        bulk = np.zeros(effects.shape[0])
        items = np.repeat(np.arange(len(bulk)), np.diff(effects.indptr))
        np.maximum.at(bulk, items, np.abs(effects.data) / in_all[effects.indices])
        return bulk

    def mended(self, flows: np.ndarray, multipliers: np.ndarray) -> np.ndarray | None:
        """Whole flows near the given ones that meet the rules, or None. `multipliers` are the relaxation's."""
        items, rules, parameters = self._items, self._rules, self._parameters
        flows, rise = flows.copy(), parameters.first_penalty * self._usual_reduced_cost(multipliers)
        state = self._state(flows, multipliers, rise)
        rises = rise * parameters.growth ** np.arange(parameters.most_sweeps)
        visits = parameters.most_visits * items.n_clusters / max(items.n_options, 1)
        best, least = None, np.inf
        for first in range(0, len(rises), parameters.sweeps_per_call):
            self._run.check()
            some = rises[first : first + parameters.sweeps_per_call]
            visits -= _sweeps(self._options, flows, state, some, parameters.fixed_charge, False)
            if (state.excess[:, rules.hard] <= 0).all() and (value := items.value_with(flows, rules)) < least:
                best, least = flows.copy(), value
            if visits < 0 or not state.broken.any():
                break
        return None if best is None else self._polished(best, multipliers)

    def _state(self, flows: np.ndarray, multipliers: np.ndarray, penalty: float) -> _State:
        """`penalty` is for the excess that a usual copy adds."""
        excess = self._rules.excess(self._items.counts_with(flows)) - self._tolerance
        usual = np.broadcast_to(self._usual[:, None], excess.shape)
        return _State(*(each.T.copy() for each in (excess, multipliers, penalty / usual, self._rules.caps, usual)))

    def _usual_reduced_cost(self, multipliers: np.ndarray) -> float:
        reduced = self._items.reduced_costs(self._rules.prices(multipliers))
        clear = reduced[reduced > _TIE * np.abs(self._options.cost).max(initial=0.0)]
        return float(np.median(clear)) if len(clear) else 1.0

    def _polished(self, flows: np.ndarray, multipliers: np.ndarray) -> np.ndarray:
        """Make the moves that lower the objective and break no hard rule."""
        state = self._state(flows, multipliers, np.finfo(float).max ** 0.5)
        for _ in range(self._parameters.polishing_sweeps):
            before = flows.copy()
            _sweeps(self._options, flows, state, np.zeros(1), 1.0, True)
            if np.array_equal(flows, before):
                break
        return flows
