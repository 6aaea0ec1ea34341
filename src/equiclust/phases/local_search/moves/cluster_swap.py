"""The move for clusters that differ in their bounds, pins or fixed centres: two of them trade all their items."""

import numpy as np

from equiclust._jit import inlined_kernel, record_kernel
from equiclust.phases.local_search.changes import keep_if, move, relocate
from equiclust.phases.local_search.state import NONE, State


@inlined_kernel
def list_members(s: State, cluster: int, count: int) -> int:
    """Add a cluster's items to `s.listed`, which has `count` so far. Returns the new count."""
    item = s.clusters[cluster].head
    while item != NONE:
        s.listed[count].item, count, item = item, count + 1, s.items[item].next
    return count


@record_kernel
def swap_clusters(s: State, first: int, second: int, allowed: float) -> None:
    """They trade their sites too, if both may move."""
    change = 0.0
    for at in range(list_members(s, second, list_members(s, first, np.int64(0)))):
        change += move(s, s.listed[at].item, first + second - s.items[s.listed[at].item].label)
    if len(s.sites) and not (s.clusters[first].fixed or s.clusters[second].fixed):
        change += relocate(s, first, s.clusters[second].site)
    keep_if(s, change, allowed)
