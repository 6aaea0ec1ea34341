"""The energy of a region, and the changes that keep track of it.

The energy is the cost plus a penalty for each broken rule: a resource out of bounds, two rivals in one cluster, an
item out of its centre's reach, a cluster in pieces. Every step of the search is made of `move` and `relocate`, which
return the change in energy and write a journal, so that `undo` can take a step back.
"""

import numpy as np

from equiclust._jit import inlined_kernel, record_kernel, uint64
from equiclust.phases.local_search.layout import NONE, Region

# Breaking a bound at all counts as this many usual items more, or a sliver beyond it would be nearly free.
_BREACH = 0.1
# Relative to an item's weight, a cluster's mass that is only what rounding left.
_NO_MASS = 1e-9


@inlined_kernel
def uniform(s: Region) -> float:
    """A random number in [0, 1), by SplitMix64."""
    counters = s.counters[0]
    counters.random += uint64(0x9E3779B97F4A7C15)
    bits = (counters.random ^ (counters.random >> uint64(30))) * uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> uint64(27))) * uint64(0x94D049BB133111EB)
    return np.int64(bits >> uint64(11)) * 2.0**-53


@inlined_kernel
def below(s: Region, count: int) -> int:
    return int(uniform(s) * count)


@inlined_kernel
def new_mark(s: Region) -> int:
    """A number that no item, cluster or node is marked with yet."""
    s.counters[0].mark += 1
    return s.counters[0].mark


@inlined_kernel
def _hinge(excess: float, width: float) -> float:
    """max(excess, 0), with its corner rounded off over `width` on either side."""
    if excess <= -width:
        return 0.0
    return (excess + width) ** 2 / (4 * width) if excess < width else excess + (0.0 if width else _BREACH)


@inlined_kernel
def violation(used: float, low: float, high: float, closable: bool, width: float) -> float:
    """How far a resource is out of bounds. A cluster that may close is no farther off than it is from empty.

    With a `width`, coming near a bound counts a little too, and a small mismatch little. That makes a penalty act as
    a price does in an augmented Lagrangian, where a sharp corner would freeze every cluster against its bounds.
    """
    found = _hinge(low - used, width) + _hinge(used - high, width)
    if closable and (used < low > 0 or used > high < 0):
        return min(found, abs(used) + _BREACH if used else 0.0)
    return found


@inlined_kernel
def resource_change(s: Region, cluster: int, leaving: int, joining: int, closable: bool) -> float:
    """The change in a cluster's penalties for resources, if one item takes another's place."""
    change, width = 0.0, s.counters[0].width
    for r in range(uint64(s.amounts.shape[1])):
        limit = s.limits[uint64(cluster), r]
        used = limit.used - s.amounts[uint64(leaving), r] + s.amounts[uint64(joining), r]
        if min(used, limit.used) - width < limit.low or max(used, limit.used) + width > limit.high:
            before = violation(limit.used, limit.low, limit.high, closable, width)
            change += limit.penalty * (violation(used, limit.low, limit.high, closable, width) - before)
    return change


@inlined_kernel
def site_energy(s: Region, item: int, site: int) -> float:
    cost = s.table[uint64(item), uint64(site)]
    return cost if cost >= 0 else s.items[uint64(item)].penalty - cost


@inlined_kernel
def center_change(s: Region, cluster: int, leaving: int, joining: int) -> float:
    """The change in a cluster's cost if one item takes another's place. A mean moves with them (Hartigan's rule)."""
    own = s.clusters[uint64(cluster)]
    if len(s.sites):
        return site_energy(s, joining, own.site) - site_energy(s, leaving, own.site)
    lost, gained = s.items[uint64(leaving)].weight, s.items[uint64(joining)].weight
    change = pull = 0.0
    for f in range(uint64(s.points.shape[1])):
        out = s.points[uint64(leaving), f] - s.means[uint64(cluster), f]
        into = s.points[uint64(joining), f] - s.means[uint64(cluster), f]
        change += gained * into * into - lost * out * out
        pull += (gained * into - lost * out) ** 2
    if own.fixed:
        return change
    mass = own.mass - lost + gained
    return change - pull / mass if mass > _NO_MASS * lost else 0.0


@inlined_kernel
def touches(s: Region, item: int, cluster: int, without: int) -> bool:
    """Whether an item has a neighbour in a cluster, other than the item `without`."""
    first, last = s.nodes[s.items[item].nodes].links, s.nodes[s.items[item + 1].nodes].links
    found = False
    for link in range(first, last):
        other = s.nodes[s.links[link]].item
        found |= other != without and s.items[other].label == cluster
    return found


@record_kernel
def _pieces_around(s: Region, node: int, cluster: int) -> int:
    """How many pieces of a cluster a node touches, if it and its item's later nodes are left out."""
    mark, item, missing, found = new_mark(s), s.nodes[node].item, 0, 0
    for own in range(s.items[item].nodes, s.items[item + 1].nodes):
        s.nodes[own].mark = mark if own >= node else 0
    for link in range(s.nodes[node].links, s.nodes[node + 1].links):
        other = s.nodes[s.links[link]]
        if s.items[other.item].label == cluster:
            other.wanted, missing = mark, missing + 1
    for link in range(s.nodes[node].links, s.nodes[node + 1].links):
        start = s.nodes[s.links[link]]
        if start.wanted != mark or start.mark == mark:
            continue
        start.mark, s.queue[0], at, end = mark, s.links[link], 0, 1
        found, missing = found + 1, missing - 1
        while at < end and missing:
            for onward in range(s.nodes[s.queue[at]].links, s.nodes[s.queue[at] + 1].links):
                other = s.nodes[s.links[onward]]
                if other.mark != mark and s.items[other.item].label == cluster:
                    other.mark, s.queue[end], end = mark, s.links[onward], end + 1
                    missing -= other.wanted == mark
            at += 1
        s.counters[0].work += end
    return found


@record_kernel
def _relate(s: Region, item: int, cluster: int, sign: int) -> float:
    """The change in the penalties for rivals and pieces as an item joins a cluster (`sign` 1) or leaves it (-1)."""
    own, change = s.clusters[cluster], 0.0
    if len(s.clashes):
        change = sign * s.clashes[item, cluster]
        for edge in range(s.items[item].rivals, s.items[item + 1].rivals):
            rival = s.rivals[edge]
            s.clashes[rival.item, cluster] += sign * rival.penalty
            if s.items[rival.item].label == cluster:
                s.items[rival.item].clashing += sign
                s.items[item].clashing += sign
        s.counters[0].work += (s.items[item + 1].rivals - s.items[item].rivals) / 8
    extra = max(own.pieces - 1, 0)
    for node in range(s.items[item].nodes, s.items[item + 1].nodes):
        own.pieces += sign * (1 - _pieces_around(s, node, cluster))
    return change + own.penalty * (max(own.pieces - 1, 0) - extra)


@inlined_kernel
def _account(s: Region, item: int, cluster: int, sign: int) -> float:
    """Add an item to a cluster's sums (`sign` 1) or take it off (-1). Returns the change in energy."""
    own, blank, weight = s.clusters[uint64(cluster)], len(s.items) - 1, sign * s.items[uint64(item)].weight
    leaving, joining = (blank, item) if sign > 0 else (item, blank)
    change = center_change(s, cluster, leaving, joining)
    s.counters[0].cost += sign * abs(s.table[uint64(item), uint64(own.site)]) if len(s.sites) else change
    change += resource_change(s, cluster, leaving, joining, s.counters[0].closable != 0)
    own.count += sign
    own.changed = True
    own.mass = own.mass + weight if own.mass + weight > _NO_MASS * abs(weight) else 0.0
    for r in range(uint64(s.amounts.shape[1])):
        limit = s.limits[uint64(cluster), r]
        limit.used = limit.used + sign * s.amounts[uint64(item), r] if own.count else 0.0
    if own.mass and not own.fixed:
        pull = weight / own.mass
        for f in range(uint64(s.points.shape[1])):
            s.means[uint64(cluster), f] += pull * (s.points[uint64(item), f] - s.means[uint64(cluster), f])
    return change + _relate(s, item, cluster, sign) if len(s.clashes) or len(s.nodes) else change


@inlined_kernel
def take_out(s: Region, item: int) -> float:
    own = s.items[uint64(item)]
    change = _account(s, item, own.label, NONE)
    if own.previous == NONE:
        s.clusters[uint64(own.label)].head = own.next
    else:
        s.items[uint64(own.previous)].next = own.next
    if own.next != NONE:
        s.items[uint64(own.next)].previous = own.previous
    own.label = NONE
    return change


@inlined_kernel
def put_in(s: Region, item: int, cluster: int) -> float:
    own, head = s.items[uint64(item)], s.clusters[uint64(cluster)].head
    own.label, own.previous, own.next = cluster, NONE, head
    # Or a remote item would flee from each rising penalty to the next empty cluster.
    for r in range(s.amounts.shape[1] if head == NONE and s.counters[0].closable else 0):
        s.limits[cluster, r].penalty = max(s.limits[cluster, r].penalty, own.opening)
    if head != NONE:
        s.items[uint64(head)].previous = item
    s.clusters[uint64(cluster)].head = item
    return _account(s, item, cluster, -NONE)


@inlined_kernel
def _note(s: Region, item: int, cluster: int, source: int) -> None:
    change = s.journal[uint64(s.counters[0].changes)]
    change.item, change.cluster, change.source = item, cluster, source
    s.counters[0].changes += 1


@record_kernel
def move(s: Region, item: int, cluster: int) -> float:
    """Put an item in another cluster. Either cluster may be NONE."""
    source, change = s.items[uint64(item)].label, 0.0
    _note(s, item, cluster, source)
    if source != NONE:
        change += take_out(s, item)
    if cluster != NONE:
        change += put_in(s, item, cluster)
    s.counters[0].work += 1
    return change


@record_kernel
def relocate(s: Region, cluster: int, site: int) -> float:
    """Give a cluster another site."""
    own, change = s.clusters[cluster], 0.0
    _note(s, NONE, cluster, own.site)
    item = own.head
    while item != NONE:
        change += site_energy(s, item, site) - site_energy(s, item, own.site)
        s.counters[0].cost += abs(s.table[item, site]) - abs(s.table[item, own.site])
        item = s.items[item].next
    s.sites[own.site].taken -= 1
    s.sites[site].taken += 1
    own.site = site
    return change


@record_kernel
def undo(s: Region) -> None:
    """Take back all that is in the journal."""
    counters = s.counters[0]
    for entry in range(counters.changes - 1, -1, -1):
        counters.changes = entry
        change = s.journal[entry]
        if change.item == NONE:
            relocate(s, change.cluster, change.source)
        else:
            move(s, change.item, change.source)
    counters.changes = 0
