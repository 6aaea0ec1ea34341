"""The pool of valid clusters that walks have passed through, for `exact_items.partitioning` to recombine."""

import numpy as np
from scipy import sparse

from equiclust._jit import record_kernel
from equiclust.phases.local_search.chance import scrambled
from equiclust.phases.local_search.state import NONE, State


def empty_pool(n_slots: int, n_items: int) -> np.ndarray:
    """Slots × bytes. A slot holds one cluster, with a bit for each item."""
    return np.zeros((n_slots, (n_items + 7) // 8), np.uint8)


@record_kernel
def remember(s: State, seen: np.ndarray) -> None:
    """Write each cluster that the last review found valid to the slot of its hash, over what was there."""
    for number in range(len(s.clusters)):
        cluster = s.clusters[number]
        if cluster.at_fault or not cluster.count:
            continue
        key, item = 0, cluster.head
        while item != NONE:
            key, item = key ^ scrambled(item + 1), s.items[item].next
        slot, item = key % len(seen), cluster.head
        for byte in range(seen.shape[1]):
            seen[slot, byte] = 0
        while item != NONE:
            seen[slot, item // 8] |= 1 << item % 8
            item = s.items[item].next
    s.status[0].work += len(s.items) / 8


def clusters_in(pools: list[np.ndarray], n_items: int) -> sparse.csr_array:
    """Clusters × items, with each cluster of some pools once."""
    slots = np.concatenate(pools)
    slots = np.ascontiguousarray(slots[slots.any(axis=1)])
    distinct = np.unique(slots.view(f"V{slots.shape[1]}").ravel()).view(np.uint8).reshape(-1, slots.shape[1])
    cluster, byte = distinct.nonzero()
    entry, bit = np.unpackbits(distinct[cluster, byte, None], axis=1, bitorder="little").nonzero()
    return sparse.csr_array((np.ones(len(entry)), (cluster[entry], 8 * byte[entry] + bit)), (len(distinct), n_items))
