"""The cheapest way to bring counts and sizes inside a box: a minimum-cost flow, started from the prices.

Weight runs from items to the cells (class, centre) that they may join, from cells to their clusters, and from there to
a sink. With fixed counts this is the paper's transport problem for each class; with at most one row a cell, it is one
matching for each colour. A soft bound is a further arc, at its price.
"""

from dataclasses import dataclass, replace

import numpy as np

from equiclust._jit import inner_kernel, kernel
from equiclust._run import Run
from equiclust.constraints.rules import Box
from equiclust.phases.dual.costs import sort_by_key
from equiclust.phases.exact.core_items import CoreItems
from equiclust.phases.rounding.boxes import BoundArcs
from equiclust.phases.rounding.parameters import ScalingParameters

_STUCK, _MOVED = 0, 1
# A path counts as shortest if it is longer by at most this fraction of the prices.
_SHORTEST = 1e-14
# A price below this fraction of the largest is taken for none.
_NO_PRICE = 1e-12
# Floats cannot hold a grid that is finer than this fraction of the prices.
_FINEST = 1e-15


@inner_kernel
def _sift(heap: np.ndarray, place: np.ndarray, distance: np.ndarray, size: int, at: int, node: int) -> None:
    """Put a node at a position of the heap, and restore the heap's order."""
    while at > 0 and distance[heap[(at - 1) // 2]] > distance[node]:
        heap[at] = heap[(at - 1) // 2]
        place[heap[at]] = at
        at = (at - 1) // 2
    while 2 * at + 1 < size:
        child = 2 * at + 1
        child += child + 1 < size and distance[heap[child + 1]] < distance[heap[child]]
        if distance[heap[child]] >= distance[node]:
            break
        heap[at] = heap[child]
        place[heap[at]] = at
        at = child
    heap[at], place[node] = node, at


@kernel
def _phase(
    firsts: np.ndarray,
    arcs: np.ndarray,
    head: np.ndarray,
    cost: np.ndarray,
    room: np.ndarray,
    potential: np.ndarray,
    excess: np.ndarray,
    backward: int,
) -> int:
    """Find shortest paths from all surpluses to all deficits (or `backward`), and send all that they can carry.

    Arc a ^ 1 undoes arc a. Every arc with room keeps cost + potential[head] − potential[tail] ≥ 0.
    """
    n, sign = len(excess), 1.0 - 2.0 * backward
    distance, heap, place = np.empty(n), np.empty(n, np.int64), np.empty(n, np.int64)
    cursor, open_ = np.empty(n, np.int64), np.zeros(n, np.bool_)
    size = targets = 0
    for node in range(n):
        distance[node], place[node], cursor[node] = np.inf, -1, firsts[node]
        targets += sign * excess[node] < 0
        if sign * excess[node] > 0:
            distance[node], heap[size], place[node] = 0.0, node, size
            size += 1
    farthest = -1.0
    while size and (targets or distance[heap[0]] <= farthest):
        node = heap[0]
        size -= 1
        _sift(heap, place, distance, size, np.int64(0), heap[size])
        open_[node] = True
        if sign * excess[node] < 0:
            targets, farthest = targets - 1, distance[node]
        for at in range(firsts[node], firsts[node + 1]):
            arc, other = arcs[at] ^ backward, head[arcs[at]]
            if room[arc] > 0 and not open_[other]:
                reached = distance[node] + max(cost[arc] + sign * (potential[other] - potential[node]), 0.0)
                if reached < distance[other]:
                    distance[other] = reached
                    if place[other] < 0:
                        place[other] = size
                        size += 1
                    _sift(heap, place, distance, size, place[other], other)
    if farthest < 0:
        return _STUCK

    # Depth first along the shortest paths. A node is closed while it is on the path, and once it leads nowhere.
    path = heap
    for root in range(n):
        depth, path[0] = 0, root
        while depth >= 0 and sign * excess[root] > 0:
            node = path[depth]
            if sign * excess[node] < 0:
                amount = min(sign * excess[root], -sign * excess[node])
                for step in range(depth):
                    amount = min(amount, room[arcs[cursor[path[step]]] ^ backward])
                for step in range(depth):
                    room[arcs[cursor[path[step]]] ^ backward] -= amount
                    room[arcs[cursor[path[step]]] ^ backward ^ 1] += amount
                    open_[path[step]] = True
                excess[root] -= sign * amount
                excess[node] += sign * amount
                depth = 0
                continue
            open_[node] = False
            while cursor[node] < firsts[node + 1]:
                arc, other = arcs[cursor[node]] ^ backward, head[arcs[cursor[node]]]
                if room[arc] > 0 and open_[other]:
                    reached = distance[node] + max(cost[arc] + sign * (potential[other] - potential[node]), 0.0)
                    if reached <= distance[other] + _SHORTEST * (abs(cost[arc]) + abs(potential[node])):
                        break
                cursor[node] += 1
            if cursor[node] < firsts[node + 1]:
                depth += 1
                path[depth] = head[arcs[cursor[node]]]
            else:
                depth -= 1
    for node in range(n):
        potential[node] += sign * max(farthest - distance[node], 0.0)
    return _MOVED


@dataclass(frozen=True, eq=False)
class Transport:
    """The copies sent to each option, or None if the options cannot fill the box; and the prices at the end."""

    flows: np.ndarray | None
    prices: np.ndarray
    size_prices: np.ndarray


def transport(
    items: CoreItems, box: Box, prices: np.ndarray, size_prices: np.ndarray, run: Run, scaling: ScalingParameters
) -> Transport:
    """Solve exactly, for items whose copies weigh one unit. The items must have been found at these prices."""
    if (box.low > box.high).any() or (box.least > box.most).any():
        return Transport(None, prices, size_prices)
    fallback = scaling if items.n_options > scaling.few_options else None
    try:
        return _solve(items, box, BoundArcs.of(box), prices, size_prices, run, fallback)
    except _FarOff:
        return _by_scaling(items, box, prices, size_prices, run, scaling)


def any_flows(items: CoreItems, box: Box, run: Run, scaling: ScalingParameters) -> np.ndarray | None:
    """Flows that fill the box, for items that cost the same everywhere. None proves that there are none."""
    return transport(items, box, np.zeros(items.counts.shape), np.zeros(items.n_clusters), run, scaling).flows


class _FarOff(Exception):
    """The prices leave too many rows out of place to move them a few at a time."""


def _by_scaling(
    items: CoreItems, box: Box, prices: np.ndarray, size_prices: np.ndarray, run: Run, scaling: ScalingParameters
) -> Transport:
    """Solve from prices that were found with the costs rounded to an ever finer grid, on ever fewer options.

    A phase moves about one row for each cluster, unless paths tie. On a grid they do, and it moves thousands.
    """
    reduced, near, bounds = items.reduced_costs(prices), items, BoundArcs.of(box)
    finest = _FINEST * max(np.abs(prices).max(), np.abs(items.extra).max())
    # Sums of multiples of a power of two are exact.
    grid = 2.0 ** np.floor(np.log2(np.quantile(reduced[reduced > 0], scaling.first_quantile))) if reduced.any() else 0.0
    while grid > finest:
        prices, size_prices, extra = (np.rint(each / grid) * grid for each in (prices, size_prices, near.extra))
        on_grid = bounds._replace(cost=np.rint(bounds.cost / grid) * grid)
        found = _solve(_repriced(replace(near, extra=extra), prices)[0], box, on_grid, prices, size_prices, run)
        if found.flows is None and near is items:
            return found
        prices, size_prices = found.prices, found.size_prices
        near, grid = _repriced(items, prices, scaling.kept_steps * grid)[0], grid / scaling.refinement
        if len(near.copies) <= scaling.items_per_cell * items.counts.size:
            break
    repriced, options = _repriced(items, prices)
    found = _solve(repriced, box, bounds, prices, size_prices, run)
    return found if found.flows is None else replace(found, flows=found.flows[np.argsort(options)])


def _repriced(items: CoreItems, prices: np.ndarray, width: float = np.inf) -> tuple[CoreItems, np.ndarray]:
    """The items with their cheapest option at these prices first, and where each option stood before.

    Only the fields that `_solve` reads are updated. With a width, only the options within it stay, and only the items
    that then have a choice.
    """
    above, firsts, options = items.reduced_costs(prices), items.starts[:-1], np.arange(len(items.center))
    cheapest = np.minimum.reduceat(np.where(above == 0, options, len(options)), firsts)
    options[firsts], options[cheapest] = cheapest, firsts
    within = above[options] <= width
    lengths = np.bincount(items.item[within], minlength=len(firsts))
    kept = lengths >= (1 if width == np.inf else 2)
    options = options[within & kept[items.item]]
    repriced = replace(
        items,
        classes=items.classes[kept],
        copies=items.copies[kept],
        weight=items.weight[kept],
        starts=np.r_[0, np.cumsum(lengths[kept])],
        center=items.center[options],
        extra=items.extra[options] - items.extra[cheapest[items.item[options]]],
        counts=items.counts_with(np.bincount(cheapest, items.copies, len(above))),
    )
    return repriced, options


def _solve(
    items: CoreItems,
    box: Box,
    bounds: BoundArcs,
    prices: np.ndarray,
    size_prices: np.ndarray,
    run: Run,
    fallback: ScalingParameters | None = None,
) -> Transport:
    """Successive shortest paths. With a `fallback`, it raises `_FarOff` when that would be quicker."""
    n_cells, k = items.counts.size, items.counts.shape[1]
    clusters, sink = n_cells + np.arange(k), n_cells + k
    potential = np.concatenate([prices.ravel(), size_prices, [0.0], prices.ravel()[items.cell[items.starts[:-1]]]])

    net, noise = np.r_[(prices - size_prices).ravel(), size_prices], _NO_PRICE * np.abs(prices).max()
    on_cells = _carried(bounds, np.r_[items.counts.ravel(), np.zeros(k)], net, noise)
    held = box.low + np.bincount(bounds.node, on_cells, sink)[:n_cells].reshape(prices.shape)
    carried = _carried(bounds, np.r_[items.counts.ravel(), held.sum(axis=0)], net, noise)
    sizes = box.least + np.bincount(bounds.node, carried, sink)[n_cells:]
    unmoved = items.unmoved()
    tails = np.concatenate([sink + 1 + items.item, bounds.node])
    heads = np.concatenate([items.cell, np.where(bounds.node < n_cells, n_cells + bounds.node % k, sink)])
    costs = np.concatenate([items.extra, bounds.cost])
    forward = np.concatenate([np.full(len(unmoved), np.inf), bounds.length - carried])
    back = np.concatenate([unmoved, carried])
    excess = np.zeros(len(potential))
    excess[: sink + 1] = np.r_[
        (items.counts - held).ravel(), held.sum(axis=0) - sizes, sizes.sum() - items.counts.sum()
    ]

    head, cost, room = (np.column_stack(pair).ravel() for pair in ((heads, tails), (costs, -costs), (forward, back)))
    arcs, firsts = sort_by_key(np.column_stack([tails, heads]).ravel().astype(np.int32), len(potential))
    phases, state, left = 0, _MOVED, np.abs(excess).sum()
    while state == _MOVED and excess.any():
        run.check()
        # A search from a few surpluses finds a path to each of many deficits, and a backward search does the reverse.
        # Either case may hold, so the two take turns.
        state = _phase(firsts, arcs, head, cost, room, potential, excess, phases % 2)
        phases += 1
        if fallback and state == _MOVED and phases % fallback.phases_per_check == 0:
            left, before = np.abs(excess).sum(), left
            if left > fallback.most_checks_left * (before - left):
                raise _FarOff
    potential -= potential[sink]
    flows = room[1 : 2 * len(unmoved) : 2].copy() if state == _MOVED else None
    return Transport(flows, potential[:n_cells].reshape(prices.shape), potential[clusters])


def _carried(bounds: BoundArcs, wanted: np.ndarray, net: np.ndarray, noise: float) -> np.ndarray:
    """Each arc's first flow. It is full or empty if its node's `net` price is above or below its cost."""
    above, part = net[bounds.node] - bounds.cost, np.clip(wanted[bounds.node] - bounds.start, 0, bounds.length)
    return np.where(above > noise, bounds.length, np.where(above < -noise, 0.0, part))
