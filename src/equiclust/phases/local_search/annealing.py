"""Simulated annealing on one region, with penalties that rise where a rule is broken and fall where it holds."""

import numpy as np

from equiclust._jit import inlined_kernel, kernel_over, record_kernel, uint64
from equiclust.phases.local_search import energy, layout, rebuilding, steps
from equiclust.phases.local_search.energy import below, put_in, uniform, violation
from equiclust.phases.local_search.layout import NONE, Region
from equiclust.phases.local_search.rebuilding import rebuild
from equiclust.phases.local_search.steps import allowance, exchange_clusters, flip_chain, recenter, shift_site, trade

# One call's settings. `Steps` and `Penalties` in tuning.py describe most of them. With `recentring`, every cluster
# first takes its best site of all. With `until_valid`, the call ends as soon as the labels are valid.
PLAN = layout.record(
    whole="most_freed breadth largest_dissolved newest recentring until_valid",
    real="work hottest coldest temperature rise fall least_penalty most_penalty piece width "
    "rebuilds relocations far_relocations closures strangers returns chains",
)


@record_kernel
def _adapted(penalty: float, broken: bool, scale: float, plan: np.ndarray) -> float:
    tuning = plan[0]
    penalty *= tuning.rise if broken else tuning.fall
    return min(max(penalty, tuning.least_penalty * scale), tuning.most_penalty)


@record_kernel
def _raise_rivals(s: Region, item: int, plan: np.ndarray) -> None:
    """Both items of a clash come here, so its penalty stays the same from either side."""
    label = s.items[item].label
    for edge in range(s.items[item].rivals, s.items[item + 1].rivals):
        rival = s.rivals[edge]
        if s.items[rival.item].label == label:
            raised = min(rival.penalty * plan[0].rise, plan[0].most_penalty)
            s.clashes[rival.item, label] += raised - rival.penalty
            rival.penalty = raised


@record_kernel
def _review(s: Region, plan: np.ndarray) -> int:
    """Adapt every penalty, and keep the labels if they are valid and the best so far.

    Returns an item, drawn from those that take part in a broken rule, or NONE.
    """
    counters, culprit, n_culprits = s.counters[0], NONE, 0
    for j in range(len(s.clusters)):
        cluster = s.clusters[j]
        cluster.changed = cluster.pieces > 1
        cluster.penalty = _adapted(cluster.penalty, cluster.pieces > 1, plan[0].piece * cluster.scale, plan)
        for r in range(s.limits.shape[1]):
            limit = s.limits[j, r]
            broken = violation(limit.used, limit.low, limit.high, counters.closable != 0, np.float64(0)) > 0
            limit.penalty = _adapted(limit.penalty, broken, cluster.scale, plan)
            cluster.changed |= broken
        if cluster.changed and not cluster.count:
            culprit = below(s, len(s.items) - 1)
    for i in range(len(s.items) - 1):
        item = s.items[i]
        unreached = len(s.sites) > 0 and s.table[i, s.clusters[item.label].site] < 0
        if unreached:
            item.penalty = _adapted(item.penalty, True, item.scale, plan)
        for r in range(s.limits.shape[1] if counters.closable and s.clusters[item.label].changed else 0):
            item.opening = max(item.opening, s.limits[item.label, r].penalty)
        if item.clashing:
            _raise_rivals(s, i, plan)
        if unreached or item.clashing or s.clusters[item.label].changed:
            n_culprits += 1
            culprit = i if below(s, n_culprits) == 0 else culprit
    if culprit == NONE and counters.cost < counters.best_cost:
        counters.best_cost = counters.cost
        for i in range(len(s.items) - 1):
            s.items[i].best = s.items[i].label
        for j in range(len(s.clusters)):
            s.clusters[j].best_site = s.clusters[j].site
    counters.work += (len(s.items) + s.limits.size) / 4
    return culprit


@inlined_kernel
def _either(s: Region, item: int) -> int:
    """An item, or as often a costly one in its place."""
    return item if uniform(s) < 0.5 else s.items[uint64(item)].costly


@inlined_kernel
def _propose(s: Region, item: int, plan: np.ndarray) -> tuple[int, int]:
    """A cluster for an item, and a partner there or the blank.

    The items that last crossed a border are those that lie on it, wherever prices have put it. So some steps send an
    item back, in exchange for one that came the other way. A cluster lists its newest items first.
    """
    tuning, blank, own, draw = plan[0], len(s.items) - 1, s.items[uint64(item)], uniform(s)
    if draw < tuning.returns and own.former != NONE and own.former != own.label:
        other, partner, seen = s.clusters[uint64(own.former)].head, blank, 1
        for _ in range(tuning.newest):
            if other == NONE:
                break
            if s.items[uint64(other)].former == own.label:
                seen += 1
                partner = other if below(s, seen) == 0 else partner
            other = s.items[uint64(other)].next
        return own.former, partner
    if draw > 1 - tuning.strangers / 4:
        return below(s, len(s.clusters)), blank
    near = s.near[uint64(item), uint64(below(s, s.near.shape[1]))]
    other = below(s, blank) if draw > 1 - tuning.strangers else near
    return s.items[uint64(other)].label, other if uniform(s) < 0.5 else blank


@record_kernel
def _sweep(s: Region, plan: np.ndarray) -> None:
    """Try as many small steps as there are items, and one for every centre."""
    tuning, blank = plan[0], len(s.items) - 1
    for turn in range(blank):
        item = _either(s, turn)
        own = s.items[uint64(item)]
        target, other = _propose(s, item, plan)
        if target == own.label:
            continue
        trade(s, item, other, target, tuning.temperature * own.scale)
        s.counters[0].work += 2
        if len(s.clashes) and target != own.label and uniform(s) < tuning.chains:
            flip_chain(s, item, target, allowance(s, tuning.temperature * own.scale))
    for cluster in range(len(s.clusters) if len(s.sites) else 0):
        shift_site(s, cluster, allowance(s, tuning.temperature * s.clusters[cluster].scale))
    if not s.counters[0].symmetric:
        first, second = below(s, len(s.clusters)), below(s, len(s.clusters))
        if first != second and uniform(s) < len(s.clusters) / 32:
            exchange_clusters(s, first, second, allowance(s, tuning.temperature * s.clusters[first].scale))
    s.counters[0].work += blank / 4


@record_kernel
def _start(s: Region) -> None:
    """Put each item in the cluster that its `best` names."""
    for item in range(len(s.items) - 1):
        put_in(s, item, s.items[item].best)
    s.counters[0].best_cost = np.inf


@kernel_over(energy, layout, rebuilding, steps)
def anneal(s: Region, plan: np.ndarray) -> bool:
    """Cool from the plan's hottest to its coldest, over its amount of work. Returns whether the labels are then valid.

    A unit of work is about the time that it takes to move an item.
    """
    counters, tuning, n_items = s.counters[0], plan[0], len(s.items) - 1
    if s.items[0].label == NONE:
        _start(s)
    for cluster in range(len(s.clusters) if tuning.recentring else 0):
        recenter(s, cluster, np.bool_(True))
        counters.changes = 0
    counters.width = tuning.width
    end, culprit = counters.work + tuning.work, _review(s, plan)
    owed = 0.0
    while counters.work < end and not (tuning.until_valid and culprit == NONE):
        began = counters.work
        tuning.temperature = tuning.coldest * (tuning.hottest / tuning.coldest) ** ((end - began) / tuning.work)
        _sweep(s, plan)
        owed += (counters.work - began) * tuning.rebuilds
        while owed > 0:
            began, seed = counters.work, _either(s, below(s, n_items)) if culprit == NONE else culprit
            rebuild(s, seed, plan, allowance(s, tuning.temperature * s.items[seed].scale))
            owed, culprit = owed - (counters.work - began) - 4, NONE
        culprit = _review(s, plan)
    return culprit == NONE
