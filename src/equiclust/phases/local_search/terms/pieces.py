"""`Connected`: the penalty or price for each piece of a cluster beyond its first."""

import numpy as np

from equiclust._jit import inlined_kernel, record_kernel, uint64
from equiclust.phases.local_search.chance import new_mark
from equiclust.phases.local_search.state import JOINS, NONE, State
from equiclust.phases.local_search.terms.penalties import adapted


@inlined_kernel
def _label(s: State, node: int) -> int:
    return s.items[uint64(s.nodes[uint64(node)].item)].label


@inlined_kernel
def touches(s: State, item: int, cluster: int, without: int) -> bool:
    """Whether an item has a neighbour in a cluster, other than the item `without`."""
    found = False
    for at in range(s.nodes[s.items[item].nodes].links, s.nodes[s.items[item + 1].nodes].links):
        other = s.nodes[uint64(s.lists[uint64(at)])].item
        found |= other != without and s.items[uint64(other)].label == cluster
    return found


@inlined_kernel
def least_piece_change(s: State, item: int, source: int, target: int, other: int) -> float:
    """A quick guess, as a rule too low, at the change if an item moves and `other` moves the opposite way."""
    left, joined = s.clusters[uint64(source)], s.clusters[uint64(target)]
    change = -left.piece_penalty if left.pieces > 1 else 0.0
    if joined.pieces > 1:
        return change - joined.piece_penalty
    stays = joined.count > (other != len(s.items) - 1)
    return change + joined.piece_penalty if joined.pieces and stays and not touches(s, item, target, other) else change


@inlined_kernel
def _root(s: State, node: int) -> int:
    while s.nodes[uint64(node)].root != node:
        node = s.nodes[uint64(node)].root
    return node


@inlined_kernel
def _pieces_around(s: State, node: int, cluster: int) -> int:
    """How many pieces of a cluster a node touches, if it and its item's later nodes are left out.

    A search starts from each neighbour, and they advance in turn. Two that meet are joined. They end once only one is
    still advancing, so the time follows the smaller pieces and not the cluster.
    """
    mark, end = new_mark(s), 0
    for own in range(node, s.items[s.nodes[node].item + 1].nodes):
        s.nodes[own].mark, s.nodes[own].root = mark, NONE
    for at in range(s.nodes[node].links, s.nodes[node + 1].links):
        start = s.nodes[uint64(s.lists[uint64(at)])]
        if _label(s, s.lists[uint64(at)]) == cluster:
            start.mark, start.root, start.pending = mark, s.lists[uint64(at)], 1
            s.nodes[uint64(end)].queue, end = s.lists[uint64(at)], end + 1
    pieces, advancing, done = end, end, 0
    while advancing > 1:
        current, done = s.nodes[uint64(done)].queue, done + 1
        root = _root(s, current)
        search = s.nodes[uint64(root)]
        for at in range(s.nodes[uint64(current)].links, s.nodes[uint64(current + 1)].links):
            onward = s.lists[uint64(at)]
            other = s.nodes[uint64(onward)]
            if other.mark != mark:
                if _label(s, onward) == cluster:
                    other.mark, other.root, search.pending = mark, root, search.pending + 1
                    s.nodes[uint64(end)].queue, end = onward, end + 1
            elif other.root != NONE and _root(s, onward) != root:
                met = s.nodes[uint64(_root(s, onward))]
                met.root, search.pending = root, search.pending + met.pending
                pieces, advancing = pieces - 1, advancing - 1
        search.pending -= 1
        advancing -= not search.pending
    s.status[0].work += 1.5 * done
    return pieces


@record_kernel
def track_pieces(s: State, item: int, cluster: int, sign: int) -> float:
    """Count a cluster's pieces anew as an item that has its label joins or leaves. Returns the change in energy."""
    own, first, last = s.clusters[cluster], s.items[item].nodes, s.items[item + 1].nodes
    if own.outside:
        return 0.0
    extra = max(own.pieces - 1, 0)
    if sign == JOINS and own.pieces <= 1 and last - first == 1:
        own.pieces += not touches(s, item, cluster, NONE)
    else:
        for node in range(first, last):
            own.pieces += sign * (1 - _pieces_around(s, node, cluster))
    return own.piece_penalty * (max(own.pieces - 1, 0) - extra)


@record_kernel
def review_pieces(s: State, stage: np.ndarray) -> float:
    paid, price, any_fault = 0.0, s.status[0].piece_price, False
    for number in range(len(s.clusters)):
        cluster = s.clusters[number]
        if price < np.inf:
            paid += price * max(cluster.pieces - 1, 0)
        elif stage[0].piece < np.inf and not cluster.outside:
            scale = stage[0].piece * cluster.scale
            cluster.piece_penalty = adapted(cluster.piece_penalty, cluster.pieces > 1, scale, stage)
        any_fault |= price == np.inf and cluster.pieces > 1
    for number in range(len(s.items) - 1 if any_fault else 0):
        s.items[number].at_fault |= s.clusters[s.items[number].label].pieces > 1
    return paid
