"""Labels that keep cannot-links, by Brélaz's DSATUR: the item with the fewest clusters left chooses first."""

import numpy as np
from scipy import sparse

from equiclust._jit import kernel

_PLACED = -1


def colour(apart: sparse.csr_array, costs: np.ndarray) -> np.ndarray:
    """Each item takes the cheapest of the clusters with the fewest of its cannot-links. `costs` is items × clusters."""
    starts, others = apart.indptr.astype(np.int64), apart.indices.astype(np.int64)
    return _dsatur(starts, others, np.ascontiguousarray(costs, np.float64))


@kernel
def _set_leaf(tree: np.ndarray, leaf: int, value: int) -> None:
    """In a tournament tree, each node holds the greater of its two children."""
    node = len(tree) // 2 + leaf
    tree[node] = value
    while node > 1:
        node //= 2
        tree[node] = max(tree[2 * node], tree[2 * node + 1])


@kernel
def _dsatur(starts: np.ndarray, others: np.ndarray, costs: np.ndarray) -> np.ndarray:
    n, k = costs.shape
    labels, clashes, tree = np.zeros(n, np.int64), np.zeros((n, k), np.int32), np.zeros(2 * n, np.int64)
    # A key's digits in base n are the clusters that are barred to the item, its cannot-links, and the item.
    for item in range(n):
        _set_leaf(tree, item, (starts[item + 1] - starts[item]) * n + item)
    for _ in range(n):
        item, best = tree[1] % n, 0
        for cluster in range(1, k):
            fewer = clashes[item, best] - clashes[item, cluster]
            if fewer > 0 or (fewer == 0 and costs[item, cluster] < costs[item, best]):
                best = cluster
        labels[item] = best
        _set_leaf(tree, item, np.int64(_PLACED))
        for edge in range(starts[item], starts[item + 1]):
            other = others[edge]
            if tree[n + other] != _PLACED and clashes[other, best] == 0:
                _set_leaf(tree, other, tree[n + other] + n * n)
            clashes[other, best] += 1
    return labels
