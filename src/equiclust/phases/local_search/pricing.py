"""Short walks of one cluster on its own, in search of valid clusters that cost less than their items' prices.

This is the pricing step of column generation. All other items are free, so a cluster need not wait for its neighbours
to be valid too, as it must in a walk of all labels.
"""

from typing import NamedTuple

import numpy as np

from equiclust._jit import inlined_kernel, kernel, record_kernel, uint64
from equiclust.phases.local_search.chance import allowance, below, uniform
from equiclust.phases.local_search.changes import is_free, keep_if, move, relocate
from equiclust.phases.local_search.moves.exchange import near_item
from equiclust.phases.local_search.moves.site_shift import recenter
from equiclust.phases.local_search.state import NONE, State, record
from equiclust.phases.local_search.terms.distances import distance_change
from equiclust.phases.local_search.terms.resources import energy_of_zero_sums, resource_change

WALK = record(
    cluster=int,  # The cluster whose bounds it keeps.
    site=int,  # The site that it starts at, unless the centre is fixed or there are no sites.
    steps=int,
    temperature=float,
    penalty=float,  # For each unit that a sum is out of range.
    count=int,  # Its present number of items, which are the first of `State.listed`.
    key=int,  # The hash of those.
    reduced=float,  # Their cost less their prices.
    penalties=float,  # What they pay for broken rules.
)
SLOT = record(reduced=float, site=int, key=int)
# Penalties below this part of a walk's temperature are only what rounding left.
_NO_PENALTY = 1e-6
# The steps that drop an item, and those that swap one. The others add one.
_DROPS, _SWAPS = 0.15, 0.6
# The steps after which a centre seeks a better site. A site with a cost or ranges of its own is never left.
_RECENTERING = 0.1


class Walks(NamedTuple):
    """Some walks, and what they find.

    Attributes:
        prices, keys: each item's price and random hash. Both are 0 for the blank. No walk takes an item at -inf.
        starts: walks × the items that each begins with, and then NONE. The first item never leaves.
        slots: walks × the valid clusters that each has found. A slot keeps the best of those that hash to it.
        members: walks × slots × the items of those, and then NONE.
    """

    walks: np.ndarray
    prices: np.ndarray
    keys: np.ndarray
    starts: np.ndarray
    slots: np.ndarray
    members: np.ndarray


@inlined_kernel
def _cost(s: State, cluster: int) -> float:
    return s.status[0].cost + s.clusters[uint64(cluster)].opening


@record_kernel
def _offer(s: State, w: Walks, number: int, key: int, reduced: float) -> None:
    """Write the walk's cluster, which is valid, to its slot if it is the best so far there."""
    own, place = s.clusters[w.walks[number].cluster], key % w.slots.shape[1]
    slot, item = w.slots[number, place], own.head
    if reduced < slot.reduced:
        slot.reduced, slot.site, slot.key = reduced, own.site, key
        for at in range(w.members.shape[2]):
            w.members[number, place, at], item = item, NONE if item == NONE else s.items[item].next


@inlined_kernel
def _step(s: State, w: Walks, number: int) -> None:
    """Try to add an item, to drop one, or both. A valid result is offered even if the walk does not go there."""
    walk, blank, draw = w.walks[number], len(s.items) - 1, uniform(s)
    place = below(s, walk.count) if draw < _DROPS + _SWAPS else 0
    leaving, joining = s.listed[uint64(place)].item if place else blank, blank
    if draw > _DROPS:
        joining = near_item(s, s.listed[uint64(below(s, walk.count))].item)
        if s.items[uint64(joining)].label != NONE or (not place and walk.count == w.members.shape[2]):
            return
    elif not place:
        return
    key, paid = walk.key ^ w.keys[leaving] ^ w.keys[joining], w.prices[leaving] - w.prices[joining]
    reduced = walk.reduced + paid + distance_change(s, walk.cluster, leaving, joining)
    penalties = walk.penalties + resource_change(s, walk.cluster, leaving, joining, np.bool_(False))
    allowed, rounding = allowance(s, walk.temperature), _NO_PENALTY * walk.temperature
    wanted = penalties < rounding and reduced + rounding < w.slots[number, key % w.slots.shape[1]].reduced
    if not wanted and reduced + penalties - walk.reduced - walk.penalties > allowed:
        return

    before = _cost(s, walk.cluster)
    change = move(s, joining, walk.cluster) if joining != blank else 0.0
    change += move(s, leaving, NONE) if place else 0.0
    if not s.status[0].site_matters and (wanted or uniform(s) < _RECENTERING):
        change += recenter(s, walk.cluster, np.bool_(False))
    added = _cost(s, walk.cluster) - before
    reduced, penalties = walk.reduced + paid + added, walk.penalties + change - added
    if penalties < rounding:
        _offer(s, w, number, key, reduced)
    if keep_if(s, change + paid, allowed):
        walk.key, walk.reduced, walk.penalties = key, reduced, penalties
        if not place:
            s.listed[walk.count].item, walk.count = joining, walk.count + 1
        elif joining == blank:
            s.listed[place].item, walk.count = s.listed[walk.count - 1].item, walk.count - 1
        else:
            s.listed[place].item = joining


@kernel
def find_clusters(s: State, w: Walks) -> None:
    """Run the walks one after the other. All items are free before and after."""
    for number in range(len(w.walks)):
        walk = w.walks[number]
        if len(s.sites) and not s.clusters[walk.cluster].fixed and is_free(s, walk.site):
            relocate(s, walk.cluster, walk.site)
        for resource in range(s.limits.shape[1]):
            s.limits[walk.cluster, resource].penalty, s.limits[walk.cluster, resource].used = walk.penalty, 0.0
        s.status[0].cost, energy = 0.0, energy_of_zero_sums(s, walk.cluster)
        for item in w.starts[number]:
            if item != NONE:
                energy += move(s, item, walk.cluster)
                s.listed[walk.count].item, walk.count = item, walk.count + 1
                walk.key, walk.reduced = walk.key ^ w.keys[item], walk.reduced - w.prices[item]
        s.status[0].changes = 0
        walk.reduced, walk.penalties = walk.reduced + _cost(s, walk.cluster), energy - _cost(s, walk.cluster)
        if walk.penalties < _NO_PENALTY * walk.temperature:
            _offer(s, w, number, walk.key, walk.reduced)
        for _ in range(walk.steps):
            _step(s, w, number)
        for at in range(walk.count):
            move(s, s.listed[at].item, NONE)
        s.status[0].changes = 0
