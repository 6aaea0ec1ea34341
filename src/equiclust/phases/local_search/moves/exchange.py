"""The small move: an item goes to another cluster, alone or in exchange for one of the items there."""

import numpy as np

from equiclust._jit import inlined_kernel, uint64
from equiclust.phases.local_search.chance import allowance, below, uniform
from equiclust.phases.local_search.changes import keep_if, move, relations_guess, sums_change
from equiclust.phases.local_search.state import NONE, State

# A rise of so many temperatures is never accepted, which spares most moves a logarithm.
_HOPELESS = 12.0


@inlined_kernel
def near_item(s: State, item: int) -> int:
    """An item that is near another. Where clusters must be connected, it is a neighbour if there is one."""
    if len(s.nodes) and s.status[0].piece_price == np.inf:
        first = s.nodes[uint64(s.items[uint64(item)].nodes)].links
        count = s.nodes[uint64(s.items[uint64(item + 1)].nodes)].links - first
        if count:
            return s.nodes[uint64(s.lists[uint64(first + below(s, count))])].item
    return s.near[uint64(item), uint64(below(s, s.near.shape[1]))]


@inlined_kernel
def _returning_partner(s: State, item: int, newest: int) -> int:
    """One of the newest items of an item's former cluster that came from its present one, or else the blank.

    The items that last crossed a border are those that lie on it, wherever the penalties have put it.
    """
    own = s.items[uint64(item)]
    other, partner, seen = s.clusters[uint64(own.former)].head, len(s.items) - 1, 1
    for _ in range(newest):
        if other == NONE:
            break
        if s.items[uint64(other)].former == own.label:
            seen += 1
            partner = other if below(s, seen) == 0 else partner
        other = s.items[uint64(other)].next
    return partner


@inlined_kernel
def _any_member(s: State, cluster: int, newest: int) -> int:
    """One of the newest items of a cluster, or the blank if it is empty."""
    own = s.clusters[uint64(cluster)]
    member = own.head
    for _ in range(below(s, min(own.count, newest))):
        member = s.items[uint64(member)].next
    return len(s.items) - 1 if member == NONE else member


@inlined_kernel
def propose(s: State, item: int, stage: np.ndarray) -> tuple[int, int]:
    """A cluster for an item, and a partner there or the blank."""
    settings, blank, own, draw = stage[0], len(s.items) - 1, s.items[uint64(item)], uniform(s)
    if draw < settings.returns and own.former != NONE and own.former != own.label:
        return own.former, _returning_partner(s, item, settings.newest)
    if draw > 1 - settings.random_partners / 4:
        return below(s, len(s.clusters)), blank
    if settings.leaving_out and uniform(s) < settings.leaving_out:
        outside = len(s.clusters) - 1
        return outside, _any_member(s, outside, settings.newest) if uniform(s) < 0.5 else blank
    other = below(s, blank) if draw > 1 - settings.random_partners else near_item(s, item)
    target, draw = s.items[uint64(other)].label, uniform(s)
    if target == own.label or draw >= 0.5:
        return target, blank
    return target, _any_member(s, target, settings.newest) if draw < settings.any_member / 2 else other


@inlined_kernel
def exchange(s: State, item: int, other: int, target: int, temperature: float) -> None:
    """Move an item to `target`, and `other`, which is there or is the blank, to the item's cluster."""
    source, swapping = s.items[uint64(item)].label, other != len(s.items) - 1
    change = sums_change(s, source, item, other) + sums_change(s, target, other, item)
    if s.status[0].related:
        change += relations_guess(s, item, source, target, other)
        change += relations_guess(s, other, target, source, item) if swapping else 0.0
    if change > _HOPELESS * temperature:
        return
    allowed = allowance(s, temperature)
    if change <= allowed:
        change = move(s, item, target) + (move(s, other, source) if swapping else 0.0)
        if keep_if(s, change, allowed):
            s.items[uint64(item)].former, s.items[uint64(other)].former = source, target
