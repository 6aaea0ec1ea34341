"""The large move, ruin and recreate: free the items around one, maybe move or close a cluster, and reinsert them."""

import numpy as np

from equiclust._jit import inlined_kernel, record_kernel, uint64
from equiclust.phases.local_search.chance import below, new_mark, uniform
from equiclust.phases.local_search.changes import insertion_guess, is_detached, is_free, keep_if, move, relocate
from equiclust.phases.local_search.moves.site_shift import recenter
from equiclust.phases.local_search.state import NONE, State
from equiclust.phases.local_search.terms.distances import distance_change, energy_at_site


@inlined_kernel
def _open(s: State, cluster: int, mark: int, stage: np.ndarray) -> None:
    """Let freed items join a cluster."""
    status = s.status[0]
    if s.clusters[cluster].mark != mark and status.n_open < stage[0].most_open:
        s.clusters[cluster].mark, s.clusters[cluster].changed = mark, 0
        s.clusters[status.n_open].open = cluster
        status.n_open += 1


@inlined_kernel
def _pick(s: State, item: int, mark: int) -> None:
    """List an item to be freed."""
    status = s.status[0]
    if s.items[item].mark != mark:
        s.items[item].mark, s.listed[status.n_listed].item = mark, item
        status.n_listed += 1


@record_kernel
def _pick_around(s: State, seed: int, count: int, mark: int, stage: np.ndarray) -> None:
    """List about `count` items, outwards from one, and open their clusters and those of their nearest items."""
    status, done = s.status[0], 0
    _pick(s, seed, mark)
    while done < status.n_listed:
        item = s.listed[done].item
        _open(s, s.items[item].label, mark, stage)
        for rank in range(s.near.shape[1]):
            if status.n_listed < count:
                _pick(s, s.near[item, rank], mark)
            elif rank < stage[0].breadth:
                _open(s, s.items[s.near[item, rank]].label, mark, stage)
        done += 1


@record_kernel
def _pick_cluster(s: State, cluster: int, mark: int, stage: np.ndarray) -> None:
    """List all items of a cluster, and open the clusters of their nearest items."""
    item = s.clusters[cluster].head
    breadth = min(s.near.shape[1], 2 + 16 // (s.clusters[cluster].count + 1))
    while item != NONE:
        _pick(s, item, mark)
        for rank in range(breadth):
            _open(s, s.items[s.near[item, rank]].label, mark, stage)
        item = s.items[item].next


@record_kernel
def _pick_displaced(s: State, new_site: int, mark: int, stage: np.ndarray) -> None:
    """List the items of the open clusters that are cheaper in another of these, or at a site that is about to open."""
    blank, status = len(s.items) - 1, s.status[0]
    for place in range(status.n_open):
        cluster = s.clusters[place].open
        own = s.clusters[cluster]
        item = own.head if own.count <= stage[0].largest_dissolved and not own.outside else NONE
        while item != NONE:
            saved = -distance_change(s, cluster, item, blank)
            cheaper = new_site != NONE and energy_at_site(s, item, new_site) < saved
            for other in range(status.n_open):
                if s.clusters[s.clusters[other].open].count and other != place:
                    cheaper |= distance_change(s, s.clusters[other].open, blank, item) < saved
            if cheaper:
                _pick(s, item, mark)
            status.work += status.n_open / 8
            item = s.items[item].next


@record_kernel
def _best_cluster(s: State, item: int, mover: int, closed: int) -> tuple[int, float]:
    """The open cluster where an item adds least energy, and how much more it would add in the next best."""
    status = s.status[0]
    best, least, second = NONE, np.inf, np.inf
    for place in range(uint64(status.n_open)):
        cluster = s.clusters[place].open
        if cluster == closed:
            continue
        change, own = insertion_guess(s, item, cluster), s.clusters[uint64(cluster)]
        if not own.openers and not own.changed and cluster != mover:
            change += own.opening
        second = min(second, max(least, change))
        if change < least:
            best, least = cluster, change
    status.work += status.n_open / 4
    return best, second - least


@record_kernel
def _order(s: State, mover: int, closed: int) -> None:
    """Sort the freed items for insertion: by regret for each unit of size, by regret, by size, or at random."""
    rule = below(s, 4)
    for at in range(s.status[0].n_listed):
        item, size = s.listed[at].item, 1e-9
        for use in range(s.items[item].uses, s.items[item + 1].uses):
            size += abs(s.uses[use].amount)
        key = 0.5 + uniform(s)
        if rule < 2:
            key *= _best_cluster(s, item, mover, closed)[1] / (size if rule == 0 else 1.0)
        elif rule == 2:
            key *= size
        place = at
        while place and s.listed[place - 1].key < key:
            s.listed[place].item, s.listed[place].key = s.listed[place - 1].item, s.listed[place - 1].key
            place -= 1
        s.listed[place].item, s.listed[place].key = item, key
    s.status[0].work += s.status[0].n_listed ** 2 / 64


@record_kernel
def _insert(s: State, mover: int, closed: int) -> float:
    """Put each freed item where it adds least. Under `Connected`, an item waits until it has a neighbour there."""
    change, waiting, may_wait = 0.0, s.status[0].n_listed, True
    while waiting:
        count, waiting = waiting, 0
        for at in range(count):
            item = s.listed[at].item
            if s.items[item].label != NONE:
                continue
            cluster = _best_cluster(s, item, mover, closed)[0]
            if may_wait and is_detached(s, item, cluster):
                s.listed[waiting].item, waiting = item, waiting + 1
            else:
                change += move(s, item, cluster)
        may_wait = waiting < count
    return change


@inlined_kernel
def _choose_mover(s: State, nearby: bool) -> int:
    """A cluster to dissolve: one of those open, or the smaller of two anywhere."""
    if nearby:
        return s.clusters[below(s, s.status[0].n_open)].open
    first, second = below(s, len(s.clusters)), below(s, len(s.clusters))
    return first if s.clusters[first].count <= s.clusters[second].count else second


@record_kernel
def rebuild(s: State, seed: int, stage: np.ndarray, allowed: float) -> None:
    """Ruin and recreate around one item. The `mover`, if there is one, is emptied, and then closed or opened there."""
    status, mark, settings = s.status[0], new_mark(s), stage[0]
    status.n_listed = status.n_open = 0
    usual = s.clusters[s.items[seed].label].count
    relocating = uniform(s) < settings.relocations and usual <= settings.largest_dissolved
    _open(s, len(s.clusters) - 1 if settings.leaving_out else s.items[seed].label, mark, stage)
    _pick_around(s, seed, 2 + below(s, settings.most_freed) + (usual // 2 if relocating else 0), mark, stage)
    _open(s, below(s, len(s.clusters)), mark, stage)
    mover = closed = site = NONE
    if relocating:
        mover = _choose_mover(s, uniform(s) >= settings.far_relocations)
        _open(s, mover, mark, stage)
        if s.clusters[mover].mark != mark or s.clusters[mover].count > settings.largest_dissolved:
            return
        _pick_cluster(s, mover, mark, stage)
        if status.use_matters and status.n_open > 1 and uniform(s) < settings.closures:
            closed = mover
        elif len(s.sites) and not s.clusters[mover].fixed:
            site = s.near_sites[seed, int(uniform(s) ** 3 * s.near_sites.shape[1])]
    _pick_displaced(s, site if status.site_matters and site != NONE and is_free(s, site) else NONE, mark, stage)

    change = 0.0
    for at in range(status.n_listed):
        change += move(s, s.listed[at].item, NONE)
    if site != NONE and is_free(s, site):
        change += relocate(s, mover, site)
    elif mover != closed and not len(s.sites) and not s.clusters[mover].fixed:
        change += move(s, seed, mover)
    _order(s, mover, closed)
    change += _insert(s, mover, closed)
    for place in range(status.n_open):
        if s.clusters[s.clusters[place].open].changed:
            change += recenter(s, s.clusters[place].open, np.bool_(False))
    keep_if(s, change, allowed)
