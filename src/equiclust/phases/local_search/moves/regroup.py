"""The moves that change the number of small clusters: one is dissolved into its neighbours, or one is gathered."""

import numpy as np

from equiclust._jit import record_kernel
from equiclust.phases.local_search.chance import below
from equiclust.phases.local_search.changes import is_free, keep_if, move, relations_guess, relocate, sums_change
from equiclust.phases.local_search.moves.site_shift import recenter
from equiclust.phases.local_search.state import NONE, State
from equiclust.phases.local_search.terms.resources import resource_change

# Larger clusters are left to the rebuilds, which move the items around them too.
_LARGEST = 24
# Clusters that are looked at in search of a closed one.
_PROBES = 32


@record_kernel
def dissolve(s: State, cluster: int, allowed: float) -> None:
    """Send each item of a cluster to the best cluster of the items near it."""
    own, blank, change = s.clusters[cluster], len(s.items) - 1, 0.0
    if own.count > _LARGEST or own.outside:
        return
    while own.count:
        item, best, least = own.head, NONE, np.inf
        for rank in range(s.near.shape[1]):
            target = s.items[s.near[item, rank]].label
            if target != cluster and target != best:
                added = sums_change(s, target, blank, item)
                added += relations_guess(s, item, cluster, target, blank) if s.status[0].related else 0.0
                if added < least:
                    best, least = target, added
        s.status[0].work += s.near.shape[1] / 4
        change += np.inf if best == NONE else move(s, item, best)
        if best == NONE:
            break
    keep_if(s, change, allowed)


@record_kernel
def gather(s: State, seed: int, allowed: float) -> None:
    """Open a closed cluster with an item, and with those near it that their clusters can spare and that it needs."""
    cluster, blank, in_full = NONE, len(s.items) - 1, np.bool_(False)
    for _ in range(_PROBES):
        probe = below(s, len(s.clusters))
        if not s.clusters[probe].count and not s.clusters[probe].fixed:
            cluster = probe
            break
    s.status[0].work += 2
    if cluster == NONE or resource_change(s, s.items[seed].label, seed, blank, in_full) > 0:
        return
    change = relocate(s, cluster, s.near_sites[seed, 0]) if len(s.sites) and is_free(s, s.near_sites[seed, 0]) else 0.0
    change += move(s, seed, cluster)
    for rank in range(s.near.shape[1]):
        item = s.near[seed, rank]
        source = s.items[item].label
        needed = source != cluster and resource_change(s, cluster, blank, item, in_full) < 0
        if needed and resource_change(s, source, item, blank, in_full) <= 0:
            change += move(s, item, cluster)
    s.status[0].work += s.near.shape[1] / 4
    keep_if(s, change + recenter(s, cluster, in_full), allowed)
