"""Pairs of items: the penalty or price of a cannot-link in one cluster, and the reward of a soft must-link there."""

import numpy as np

from equiclust._jit import inlined_kernel, record_kernel, uint64
from equiclust.phases.local_search.state import State


@inlined_kernel
def pair_energy(s: State, item: int, cluster: int) -> float:
    """What an item's pairs add to the energy while it is in a cluster."""
    return s.pair_energy[uint64(s.items[uint64(item)].pair_row), uint64(cluster)]


@inlined_kernel
def track_pairs(s: State, item: int, cluster: int, sign: int) -> None:
    first, last, outside = s.items[item].pairs, s.items[item + 1].pairs, s.clusters[cluster].outside
    for at in range(uint64(first), uint64(last)):
        pair = s.pairs[at]
        if outside and pair.weight > 0:
            continue
        other = s.items[uint64(pair.other)]
        s.pair_energy[uint64(other.pair_row), uint64(cluster)] += sign * pair.weight
        if other.label == cluster:
            s.status[0].cost += sign * pair.price
            if not pair.price:
                other.clashes += sign
                s.items[item].clashes += sign
    s.status[0].work += (last - first) / 8


@record_kernel
def review_pairs(s: State, stage: np.ndarray) -> None:
    """Both ends of a clash are raised alike, so its penalty stays the same from either side. It never falls."""
    for number in range(len(s.items) - 1):
        item = s.items[number]
        if not item.clashes:
            continue
        item.at_fault = 1
        for at in range(item.pairs, s.items[number + 1].pairs):
            pair = s.pairs[at]
            if not pair.price and s.items[pair.other].label == item.label:
                raised = min(pair.weight * stage[0].rise, stage[0].most_penalty)
                s.pair_energy[s.items[pair.other].pair_row, item.label] += raised - pair.weight
                pair.weight = raised
