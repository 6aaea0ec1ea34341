"""The two changes that every move is made of: an item goes to another cluster, or a cluster to another site.

Each returns its exact change in energy, summed over the terms, and writes a journal so that it can be undone. This is
the only place where the terms are listed, apart from the review in `annealing`.
"""

import numpy as np

from equiclust._jit import inlined_kernel, record_kernel, uint64
from equiclust.phases.local_search.state import JOINS, LEAVES, NONE, State
from equiclust.phases.local_search.terms.distances import distance_change, track_distance
from equiclust.phases.local_search.terms.pairs import pair_energy, track_pairs
from equiclust.phases.local_search.terms.partners import partner_energy
from equiclust.phases.local_search.terms.pieces import least_piece_change, touches, track_pieces
from equiclust.phases.local_search.terms.pins import pin_energy
from equiclust.phases.local_search.terms.resources import resource_change, track_resources
from equiclust.phases.local_search.terms.sites import place, track_use, use_change


@inlined_kernel
def sums_change(s: State, cluster: int, leaving: int, joining: int) -> float:
    """The exact change in the terms on a cluster's sums, if one item takes another's place. Nothing is changed."""
    change = distance_change(s, cluster, leaving, joining)
    change += resource_change(s, cluster, leaving, joining, s.status[0].closable != 0)
    if s.status[0].use_matters:
        before = s.clusters[uint64(cluster)].openers
        after = before - s.items[uint64(leaving)].opens + s.items[uint64(joining)].opens
        if (before > 0) != (after > 0):
            change += use_change(s, cluster, JOINS if after else LEAVES)
    return change


@inlined_kernel
def _tie_energy(s: State, item: int, cluster: int) -> float:
    """What an item's pairs, pins and clauses add to the energy while it is in a cluster."""
    energy = pair_energy(s, item, cluster) + pin_energy(s, item, cluster)
    return energy + partner_energy(s, item, cluster) if len(s.clauses) else energy


@inlined_kernel
def relations_guess(s: State, item: int, source: int, target: int, other: int) -> float:
    """About the change in the relations' terms if an item moves, and `other` moves the opposite way."""
    change = _tie_energy(s, item, target) - _tie_energy(s, item, source)
    return change + least_piece_change(s, item, source, target, other) if len(s.nodes) else change


@inlined_kernel
def is_detached(s: State, item: int, cluster: int) -> bool:
    """Whether an item would be a piece of its own in a cluster that should be connected."""
    own = s.clusters[uint64(cluster)]
    return len(s.nodes) > 0 and own.count > 0 and not own.outside and not touches(s, item, cluster, NONE)


@inlined_kernel
def insertion_guess(s: State, item: int, cluster: int) -> float:
    """About what a freed item would add in a cluster. Shortfalls count in full, so that a new cluster draws items."""
    blank = len(s.items) - 1
    change = distance_change(s, cluster, blank, item) + resource_change(s, cluster, blank, item, np.bool_(False))
    if s.status[0].related:
        change += _tie_energy(s, item, cluster)
        change += s.clusters[uint64(cluster)].piece_penalty if is_detached(s, item, cluster) else 0.0
    return change


@record_kernel
def _track_relations(s: State, item: int, cluster: int, sign: int) -> float:
    change = sign * _tie_energy(s, item, cluster)
    track_pairs(s, item, cluster, sign)
    return change + track_pieces(s, item, cluster, sign) if len(s.nodes) else change


@inlined_kernel
def _track(s: State, item: int, cluster: int, sign: int) -> float:
    """Bring every term up to date as an item joins or leaves a cluster. Returns the change in energy."""
    own, status, blank = s.clusters[uint64(cluster)], s.status[0], len(s.items) - 1
    leaving, joining = (blank, item) if sign == JOINS else (item, blank)
    change = distance_change(s, cluster, leaving, joining)
    track_distance(s, item, cluster, sign, change)
    change += resource_change(s, cluster, leaving, joining, status.closable != 0)
    track_resources(s, item, cluster, sign)
    was_used = own.openers > 0
    own.count, own.openers, own.changed = own.count + sign, own.openers + sign * s.items[uint64(item)].opens, 1
    if status.use_matters and was_used != (own.openers > 0):
        change += use_change(s, cluster, sign)
        track_use(s, cluster, sign)
    return change + _track_relations(s, item, cluster, sign) if status.related else change


@inlined_kernel
def _take_out(s: State, item: int) -> float:
    own = s.items[uint64(item)]
    change = _track(s, item, own.label, LEAVES)
    if own.previous == NONE:
        s.clusters[uint64(own.label)].head = own.next
    else:
        s.items[uint64(own.previous)].next = own.next
    if own.next != NONE:
        s.items[uint64(own.next)].previous = own.previous
    own.label = NONE
    return change


@inlined_kernel
def _put_in(s: State, item: int, cluster: int) -> float:
    own, head = s.items[uint64(item)], s.clusters[uint64(cluster)].head
    own.label, own.previous, own.next = cluster, NONE, head
    if head != NONE:
        s.items[uint64(head)].previous = item
    elif s.status[0].closable:
        # Without this, a remote item would flee from each rising penalty to the next closed cluster.
        for resource in range(s.limits.shape[1]):
            limit = s.limits[cluster, resource]
            limit.penalty = min(max(limit.penalty, own.opening_penalty), limit.price)
    s.clusters[uint64(cluster)].head = item
    return _track(s, item, cluster, JOINS)


@inlined_kernel
def _note(s: State, item: int, cluster: int, source: int) -> None:
    change = s.journal[uint64(s.status[0].changes)]
    change.item, change.cluster, change.source = item, cluster, source
    s.status[0].changes += 1


@record_kernel
def move(s: State, item: int, cluster: int) -> float:
    """Put an item in another cluster. Either cluster may be NONE."""
    source, change = s.items[uint64(item)].label, 0.0
    _note(s, item, cluster, source)
    if source != NONE:
        change += _take_out(s, item)
    if cluster != NONE:
        change += _put_in(s, item, cluster)
    s.status[0].work += 1
    return change


@inlined_kernel
def is_free(s: State, site: int) -> bool:
    """Whether a centre may move to a site. An empty cluster gives way."""
    holder = s.sites[uint64(site)].holder
    return holder == NONE or not (s.clusters[uint64(holder)].count or s.clusters[uint64(holder)].fixed)


@record_kernel
def relocate(s: State, cluster: int, site: int) -> float:
    """Give a cluster another site. A cluster that is there takes the old site in exchange."""
    old, holder = s.clusters[cluster].site, s.sites[site].holder
    _note(s, NONE, cluster, old)
    s.sites[old].holder = NONE
    change = place(s, cluster, site)
    return change + place(s, holder, old) if holder != NONE and holder != cluster else change


@record_kernel
def _undo(s: State) -> None:
    status = s.status[0]
    for entry in range(status.changes - 1, -1, -1):
        status.changes = entry
        change = s.journal[entry]
        if change.item == NONE:
            relocate(s, change.cluster, change.source)
        else:
            move(s, change.item, change.source)


@inlined_kernel
def keep_if(s: State, change: float, allowed: float) -> bool:
    """End a move: keep all that is in the journal if it adds no more energy than is allowed, or else undo it."""
    if change <= allowed:
        s.status[0].energy += change
    else:
        _undo(s)
    s.status[0].changes = 0
    return change <= allowed
