"""The move for tight maps: two neighbouring clusters are merged, and cut anew along a random spanning tree.

This is the recombination of DeFord, Duchin and Solomon. Both parts are connected, and the cut is the one that best
keeps the range of the resource that leaves least room.
"""

import numpy as np

from equiclust._jit import inlined_kernel, record_kernel
from equiclust.phases.local_search.chance import below, new_mark, uniform
from equiclust.phases.local_search.changes import keep_if, move
from equiclust.phases.local_search.moves.site_shift import recenter
from equiclust.phases.local_search.state import NONE, State

# A random border between larger clusters is far too long to be accepted.
_MOST_ITEMS = 160


@inlined_kernel
def _grow_tree(s: State, root: int, first: int, second: int) -> int:
    """List the items of two clusters, each after its parent in a random tree. Returns how many were reached."""
    mark, done, end = new_mark(s), 0, 1
    s.items[root].mark, s.listed[0].item, s.listed[0].parent = mark, root, NONE
    while done < end:
        # The entries from `done` on have no children yet, so they may change places.
        current, drawn = s.listed[done], s.listed[done + below(s, end - done)]
        current.item, drawn.item = drawn.item, current.item
        current.parent, drawn.parent = drawn.parent, current.parent
        for at in range(s.nodes[s.items[current.item].nodes].links, s.nodes[s.items[current.item + 1].nodes].links):
            other = s.nodes[s.lists[at]].item
            if s.items[other].mark != mark and s.items[other].label in (first, second):
                s.items[other].mark, s.listed[end].item, s.listed[end].parent, end = mark, other, done, end + 1
        current.key, done = s.items[current.item].size, done + 1
    s.status[0].work += end
    return end


@inlined_kernel
def _excess(s: State, cluster: int, size: float) -> float:
    if s.status[0].size_resource == NONE:
        return 0.0
    limit = s.limits[cluster, s.status[0].size_resource]
    return limit.penalty * (max(limit.low - size, 0.0) + max(size - limit.high, 0.0))


@inlined_kernel
def _best_cut(s: State, count: int, first: int, second: int) -> int:
    """The entry whose subtree should go to the second cluster. Of equally good ones, any is as likely."""
    for at in range(count - 1, 0, -1):
        s.listed[s.listed[at].parent].key += s.listed[at].key
    best, least, ties = NONE, np.inf, 0
    for at in range(1, count):
        excess = _excess(s, second, s.listed[at].key) + _excess(s, first, s.listed[0].key - s.listed[at].key)
        if excess <= least:
            ties = ties + 1 if excess == least else 1
            best, least = at if uniform(s) * ties < 1 else best, excess
    return best


@record_kernel
def redraw(s: State, item: int, second: int, allowed: float) -> None:
    """Redraw an item's cluster and a neighbouring one."""
    first = s.items[item].label
    count = s.clusters[first].count + s.clusters[second].count
    if first == second or count > _MOST_ITEMS or s.clusters[first].outside or s.clusters[second].outside:
        return
    # Any item of the first cluster is the root, since the branches of a tree fan out from there.
    root = s.clusters[first].head
    for _ in range(below(s, s.clusters[first].count)):
        root = s.items[root].next
    count = _grow_tree(s, root, first, second)
    cut, change = _best_cut(s, count, first, second), 0.0
    if cut == NONE:
        return
    for at in range(1, count):
        entry = s.listed[at]
        cluster = second if at == cut else s.items[s.listed[entry.parent].item].label
        change += move(s, entry.item, cluster) if s.items[entry.item].label != cluster else 0.0
    nearby = np.bool_(False)
    keep_if(s, change + recenter(s, first, nearby) + recenter(s, second, nearby), allowed)
