"""Which centres can reach which items under a hard radius, and the refusals that follow from that."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from equiclust._run import Run
from equiclust.data.rows import take_points
from equiclust.geometry.base import Centers
from equiclust.geometry.finite import Finite
from equiclust.model.item_costs import costs_at_sites
from equiclust.model.items import Items
from equiclust.phases.presolve.relations import named

# This many distances are worked out at a time, which bounds the memory.
BLOCK_CELLS = 2**21
# The most distances that an optional step may work out in all.
SPARE_CELLS = 2**24
# This many rows at a time are checked against their own sites.
_DIAGONAL = 32
# Distances refute a radius only if they pass it by this factor, which is far beyond their rounding.
_CLEARLY = 1 + 1e-6


def reach_of(items: Items, sites: Centers, run: Run) -> sparse.csr_array:
    """Sites × items, true where every row of the item is within the radius."""
    space, points, step = items.problem.space, items.rows.points, max(BLOCK_CELLS // len(items.rows), 1)

    def of_block(start: int) -> sparse.csr_array:
        barred = items.beyond(items.links.radius, space.costs(points, sites[start : start + step]))
        return sparse.csr_array(items.summed(barred.T).T == 0)

    return sparse.vstack(list(run.map(of_block, list(range(0, len(sites), step)))), format="csr")


def unreached(items: Items, fixed: Centers, run: Run) -> Iterator[str]:
    """Items that no centre could reach. Where centres may lie anywhere, only rows that stay together can be such."""
    space, radius = items.problem.space, items.links.radius
    if radius == np.inf or items.outside is not None:
        return
    if len(fixed) == items.n_clusters:
        far, what = reach_of(items, fixed, run).sum(axis=0) == 0, "centre"
    elif isinstance(space, Finite):
        far, what = _unreached_by_sites(items, space, run), "site"
    else:
        first, second = (take_points(items.rows.points, rows) for rows in items.links.together.T)
        apart = np.asarray(
            abs(first - second).power(2).sum(1) if sparse.issparse(first) else ((first - second) ** 2).sum(1)
        )
        far, what = np.zeros(len(items), bool), "point"
        far[items.of_row[items.links.together[apart.ravel() > (2 * radius * _CLEARLY) ** 2, 0]]] = True
    if far.any():
        rows, count = np.flatnonzero(items.of_row == far.argmax()), np.count_nonzero(far)
        who = f"all of {named(rows)}, which stay together" if len(rows) > 1 else named(rows)
        others = f", nor of {count - 1:,} more" if count > 1 else ""
        if radius == space.reach:
            yield f"No {what} is at a finite distance of {who}{others}. Add one, or use LeaveOut()."
        else:
            yield f"No {what} is within the radius of {who}{others}. Raise the radius, or use LeaveOut()."


def too_many_remote(items: Items, run: Run) -> Iterator[str]:
    """More items than clusters of which no two can share a centre. They are picked greedily."""
    space, k, n_rows = items.problem.space, items.n_clusters, len(items.rows)
    n_distances = n_rows * (space.n_sites if isinstance(space, Finite) else k)
    if items.links.radius == np.inf or n_distances > SPARE_CELLS or items.outside is not None:
        return
    remote = _sharing_no_site(items, space, run) if isinstance(space, Finite) else _far_apart(items)
    if len(remote) > k:
        rows = named(np.sort(items.first_rows[remote]))
        yield (
            f"No centre can reach two of {rows}, so they need {len(remote):,} clusters or more, but k is {k:,}. "
            "Raise k or the radius, or let n_clusters='auto' choose."
        )


def _sharing_no_site(items: Items, space: Finite, run: Run) -> list[int]:
    """Items of which no site reaches two, picked greedily. Those that the fewest sites reach come first."""
    by_site = reach_of(items, np.arange(space.n_sites), run)
    by_item, free, chosen = sparse.csr_array(by_site.T), np.ones(len(items), bool), list[int]()
    counts = np.diff(by_item.indptr)
    while free.any() and len(chosen) <= items.n_clusters:
        chosen.append(int(np.where(free, counts, space.n_sites + 1).argmin()))
        free[by_site[by_item[[chosen[-1]]].indices].indices] = free[chosen[-1]] = False
    return chosen


def _far_apart(items: Items) -> list[int]:
    """Farthest first, while an item's first row is more than two radii from those of all before it."""
    space, points = items.problem.space, take_points(items.rows.points, items.first_rows)
    nearest, chosen = np.full(len(items), np.inf), list[int]()
    while len(chosen) <= items.n_clusters and nearest.max() > 2 * items.links.radius * _CLEARLY:
        chosen.append(int(nearest.argmax()))
        place = space.centers_at(points[chosen[-1:]], np.array(chosen[-1:]))
        nearest = np.minimum(nearest, space.costs(points, place)[0] ** (1 / space.power))
        nearest[chosen[-1]] = 0
    return chosen


def _unreached_by_sites(items: Items, space: Finite, run: Run) -> np.ndarray:
    """Each block of sites is tried only for the items that no earlier one has reached."""
    waiting, start = np.ones(len(items), bool), 0
    if space.on_rows and not items.merged:
        # As a rule each row reaches itself, which a block along the diagonal shows.
        for first in range(0, len(items), _DIAGONAL):
            rows = np.arange(first, min(first + _DIAGONAL, len(items)))
            waiting[rows] = costs_at_sites(items, rows, rows).barred.all(axis=1)
    # Sites in a file are often in order of place, and a mixed block reaches far more items.
    sites = np.random.default_rng(0).permutation(space.n_sites)
    while start < len(sites) and waiting.any():
        if run.overdue():
            return np.zeros(len(items), bool)
        stop = start + max(BLOCK_CELLS // int(waiting[items.of_row].sum()), 1)
        waiting[waiting] = costs_at_sites(items, sites[start:stop], np.flatnonzero(waiting)).barred.all(axis=1)
        start = stop
    return waiting
