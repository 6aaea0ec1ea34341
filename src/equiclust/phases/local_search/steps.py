"""The small steps of the search: an item moves, two trade places, a chain of rivals does, or a centre moves.

Each step is given the energy that it may add, and is kept if it adds less.
"""

import numpy as np

from equiclust._jit import inlined_kernel, record_kernel, uint64
from equiclust.phases.local_search.energy import (
    below,
    center_change,
    move,
    new_mark,
    relocate,
    resource_change,
    site_energy,
    touches,
    undo,
    uniform,
)
from equiclust.phases.local_search.layout import NONE, Region

# A rise of so many temperatures is never accepted, which spares most steps a logarithm.
_HOPELESS = 12.0
# Longer chains of rivals are as a rule whole clusters, which would only trade names.
_LONGEST_CHAIN = 256


@inlined_kernel
def allowance(s: Region, temperature: float) -> float:
    """The rise in energy that this step may make (Metropolis's rule)."""
    return -temperature * np.log(1 - uniform(s))


@inlined_kernel
def keep_if(s: Region, good: bool) -> None:
    if not good:
        undo(s)
    s.counters[0].changes = 0


@inlined_kernel
def _relation_estimate(s: Region, item: int, source: int, target: int, other: int) -> float:
    """At least what moving an item adds to the penalties for rivals and pieces, if `other` moves the other way."""
    change = 0.0
    if len(s.clashes):
        change += s.clashes[item, target] - s.clashes[item, source]
    if len(s.nodes):
        change -= s.clusters[source].penalty * (s.clusters[source].pieces > 1)
        if s.clusters[target].pieces == 1 and s.clusters[target].count > 1 and not touches(s, item, target, other):
            change += s.clusters[target].penalty
    return change


@inlined_kernel
def trade(s: Region, item: int, other: int, target: int, temperature: float) -> None:
    """Move an item to `target`, and `other`, which is there or is the blank, to the item's cluster."""
    source, closable = s.items[uint64(item)].label, s.counters[0].closable != 0
    swapping = other != len(s.items) - 1
    change = center_change(s, source, item, other) + center_change(s, target, other, item)
    change += resource_change(s, source, item, other, closable) + resource_change(s, target, other, item, closable)
    if len(s.clashes) or len(s.nodes):
        change += _relation_estimate(s, item, source, target, other)
        change += _relation_estimate(s, other, target, source, item) if swapping else 0.0
    if change > _HOPELESS * temperature:
        return
    allowed = allowance(s, temperature)
    if change <= allowed:
        change = move(s, item, target) + (move(s, other, source) if swapping else 0.0)
        keep_if(s, change <= allowed)
        if change <= allowed:
            s.items[uint64(item)].former, s.items[uint64(other)].former = source, target


@record_kernel
def flip_chain(s: Region, item: int, target: int, allowed: float) -> None:
    """Exchange two clusters on a Kempe chain: an item, its rivals in `target`, theirs in its cluster, and so on."""
    source, mark = s.items[item].label, new_mark(s)
    s.items[item].mark, s.freed[0].item, at, end = mark, item, 0, 1
    while at < end <= _LONGEST_CHAIN:
        own = s.freed[at].item
        opposite = source + target - s.items[own].label
        for edge in range(s.items[own].rivals, s.items[own + 1].rivals):
            rival = s.items[s.rivals[edge].item]
            if rival.label == opposite and rival.mark != mark:
                rival.mark, s.freed[end].item, end = mark, s.rivals[edge].item, end + 1
        s.counters[0].work += 1 + (s.items[own + 1].rivals - s.items[own].rivals) / 16
        at += 1
    if at < end and len(s.clusters) > 2:
        return
    change = 0.0
    for at in range(end):
        change += move(s, s.freed[at].item, source + target - s.items[s.freed[at].item].label)
    keep_if(s, change <= allowed)


@record_kernel
def exchange_clusters(s: Region, first: int, second: int, allowed: float) -> None:
    """Two clusters with different bounds trade their items, and their sites too if both may move."""
    count, change = 0, 0.0
    for cluster in (first, second):
        item = s.clusters[cluster].head
        while item != NONE:
            s.freed[count].item, count, item = item, count + 1, s.items[item].next
    for at in range(count):
        change += move(s, s.freed[at].item, first + second - s.items[s.freed[at].item].label)
    if len(s.sites) and not (s.clusters[first].fixed or s.clusters[second].fixed):
        site = s.clusters[first].site
        change += relocate(s, first, s.clusters[second].site) + relocate(s, second, site)
    keep_if(s, change <= allowed)


@inlined_kernel
def energy_at(s: Region, cluster: int, site: int) -> float:
    energy, item = 0.0, s.clusters[uint64(cluster)].head
    while item != NONE:
        energy += site_energy(s, item, site)
        item = s.items[uint64(item)].next
    return energy


@record_kernel
def shift_site(s: Region, cluster: int, allowed: float) -> None:
    """Move a centre to a site nearby."""
    own = s.clusters[cluster]
    site = s.near_sites[s.sites[own.site].home, below(s, s.near_sites.shape[1])]
    s.counters[0].work += own.count / 4
    if own.fixed or s.sites[site].taken:
        return
    if energy_at(s, cluster, site) - energy_at(s, cluster, own.site) <= allowed:
        relocate(s, cluster, site)
        s.counters[0].changes = 0


@record_kernel
def recenter(s: Region, cluster: int, anywhere: bool) -> float:
    """Give a cluster the best site near its own, or the best of all. Returns the change in energy."""
    own = s.clusters[cluster]
    if own.fixed or not len(s.sites):
        return 0.0
    home, best, least = s.sites[own.site].home, own.site, energy_at(s, cluster, own.site)
    for rank in range(len(s.sites) if anywhere else min(s.near_sites.shape[1], 2 * own.count + 1)):
        site = rank if anywhere else s.near_sites[home, rank]
        energy = np.inf if s.sites[site].taken else energy_at(s, cluster, site)
        if energy < least:
            best, least = site, energy
        s.counters[0].work += own.count / 16
    return relocate(s, cluster, best) if best != own.site else 0.0
