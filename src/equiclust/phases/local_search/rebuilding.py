"""The large step, ruin and recreate: free the items around one, maybe move a centre, insert them again."""

import numpy as np

from equiclust._jit import inlined_kernel, record_kernel, uint64
from equiclust.phases.local_search.energy import (
    below,
    center_change,
    move,
    new_mark,
    relocate,
    resource_change,
    touches,
    uniform,
)
from equiclust.phases.local_search.layout import NONE, Region
from equiclust.phases.local_search.steps import keep_if, recenter


@inlined_kernel
def _open(s: Region, cluster: int, mark: int) -> None:
    """Let freed items join a cluster."""
    counters = s.counters[0]
    if cluster != NONE and s.clusters[cluster].mark != mark and counters.n_open < len(s.open):
        s.clusters[cluster].mark, s.clusters[cluster].changed = mark, False
        s.open[counters.n_open] = cluster
        counters.n_open += 1


@inlined_kernel
def _pick(s: Region, item: int, mark: int) -> None:
    """List an item to be freed."""
    counters = s.counters[0]
    if s.items[item].mark != mark:
        s.items[item].mark, s.freed[counters.n_freed].item = mark, item
        counters.n_freed += 1


@record_kernel
def _pick_around(s: Region, seed: int, count: int, breadth: int, mark: int) -> None:
    """List about `count` items, outwards from one, and open their clusters and those of their nearest items."""
    counters, at = s.counters[0], s.counters[0].n_freed
    goal = counters.n_freed + count
    _pick(s, seed, mark)
    while at < counters.n_freed:
        item = s.freed[at].item
        _open(s, s.items[item].label, mark)
        for rank in range(s.near.shape[1]):
            if counters.n_freed < goal:
                _pick(s, s.near[item, rank], mark)
            elif rank < breadth:
                _open(s, s.items[s.near[item, rank]].label, mark)
        at += 1


@record_kernel
def _pick_cluster(s: Region, cluster: int, mark: int) -> None:
    """List all items of a cluster, and open the clusters of their nearest items."""
    item = s.clusters[cluster].head
    breadth = min(s.near.shape[1], 2 + 16 // (s.clusters[cluster].count + 1))
    while item != NONE:
        _pick(s, item, mark)
        for rank in range(breadth):
            _open(s, s.items[s.near[item, rank]].label, mark)
        item = s.items[item].next


@record_kernel
def _pick_displaced(s: Region, most: int, mark: int) -> None:
    """List the items of the open clusters that are cheaper in another of these."""
    blank, counters = len(s.items) - 1, s.counters[0]
    for place in range(counters.n_open):
        cluster = s.open[place]
        item = s.clusters[cluster].head if s.clusters[cluster].count <= most else NONE
        while item != NONE:
            saved, cheaper = -center_change(s, cluster, item, blank), False
            for other in range(counters.n_open):
                if s.clusters[s.open[other]].count and other != place:
                    cheaper |= center_change(s, s.open[other], blank, item) < saved
            if cheaper:
                _pick(s, item, mark)
            counters.work += counters.n_open / 8
            item = s.items[item].next


@record_kernel
def _best_cluster(s: Region, item: int, closed: int) -> tuple[int, float]:
    """The open cluster where an item adds least energy, and how much more it would add in the next best."""
    blank, counters = len(s.items) - 1, s.counters[0]
    best, least, second = NONE, np.inf, np.inf
    for place in range(uint64(counters.n_open)):
        cluster = s.open[place]
        own = s.clusters[uint64(cluster)]
        if cluster == closed:
            continue
        # Shortfalls count in full here, so that a cluster that was just opened draws items.
        change = center_change(s, cluster, blank, item) + resource_change(s, cluster, blank, item, np.bool_(False))
        if len(s.clashes):
            change += s.clashes[item, cluster]
        if len(s.nodes) and own.count and not touches(s, item, cluster, NONE):
            change += own.penalty
        second = min(second, max(least, change))
        if change < least:
            best, least = cluster, change
    counters.work += counters.n_open / 4
    return best, second - least


@record_kernel
def _order(s: Region, closed: int) -> None:
    """Sort the freed items for insertion: by regret for each unit of size, by regret, by size, or at random."""
    rule = below(s, 4)
    for at in range(s.counters[0].n_freed):
        item, size = s.freed[at].item, 1e-9
        for r in range(s.amounts.shape[1]):
            size += abs(s.amounts[item, r])
        key = 0.5 + uniform(s)
        if rule < 2:
            key *= _best_cluster(s, item, closed)[1] / (size if rule == 0 else 1.0)
        elif rule == 2:
            key *= size
        place = at
        while place and s.freed[place - 1].key < key:
            s.freed[place].item, s.freed[place].key = s.freed[place - 1].item, s.freed[place - 1].key
            place -= 1
        s.freed[place].item, s.freed[place].key = item, key
    s.counters[0].work += s.counters[0].n_freed ** 2 / 64


@record_kernel
def _insert(s: Region, closed: int) -> float:
    """Put each freed item where it adds least. Under connectedness, an item waits until it has a neighbour there."""
    change, waiting, patient = 0.0, s.counters[0].n_freed, len(s.nodes) > 0
    while waiting:
        count, waiting = waiting, 0
        for at in range(count):
            item = s.freed[at].item
            if s.items[item].label != NONE:
                continue
            cluster = _best_cluster(s, item, closed)[0]
            if patient and s.clusters[cluster].count and not touches(s, item, cluster, NONE):
                s.freed[waiting].item, waiting = item, waiting + 1
            else:
                change += move(s, item, cluster)
        patient = waiting < count
    return change


@record_kernel
def _choose_mover(s: Region, nearby: bool) -> int:
    """A cluster to dissolve: one of those open, or the smaller of two anywhere."""
    if nearby:
        return s.open[below(s, s.counters[0].n_open)]
    first, second = below(s, len(s.clusters)), below(s, len(s.clusters))
    return first if s.clusters[first].count <= s.clusters[second].count else second


@record_kernel
def rebuild(s: Region, seed: int, plan: np.ndarray, allowed: float) -> None:
    """Ruin and recreate around one item. `plan` is an array of one `annealing.PLAN`."""
    counters, mark, tuning = s.counters[0], new_mark(s), plan[0]
    counters.n_freed = counters.n_open = 0
    draw, usual = uniform(s), s.clusters[s.items[seed].label].count
    relocating = draw < tuning.relocations and usual <= tuning.largest_dissolved
    count = 2 + below(s, tuning.most_freed) + (usual // 2 if relocating else 0)
    _pick_around(s, seed, count, tuning.breadth, mark)
    _open(s, below(s, len(s.clusters)), mark)
    mover = closed = NONE
    if relocating:
        mover = _choose_mover(s, uniform(s) >= tuning.far_relocations)
        _open(s, mover, mark)
        if s.clusters[mover].mark != mark or s.clusters[mover].count > tuning.largest_dissolved:
            return
        _pick_cluster(s, mover, mark)
        if counters.closable and counters.n_open > 1 and uniform(s) < tuning.closures:
            closed = mover
    _pick_displaced(s, tuning.largest_dissolved, mark)

    change = 0.0
    for at in range(counters.n_freed):
        change += move(s, s.freed[at].item, NONE)
    if mover != closed and not s.clusters[mover].fixed:
        if len(s.sites):
            site = s.near_sites[seed, int(uniform(s) ** 3 * s.near_sites.shape[1])]
            change += 0.0 if s.sites[site].taken else relocate(s, mover, site)
        else:
            change += move(s, seed, mover)
    _order(s, closed)
    change += _insert(s, closed)
    for place in range(counters.n_open):
        if s.clusters[s.open[place]].changed:
            change += recenter(s, s.open[place], np.bool_(False))
    keep_if(s, change <= allowed)
