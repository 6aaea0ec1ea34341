"""Promising sets of sites to open, from the Lagrangian relaxation of capacitated facility location.

Items get prices in place of their duty to be served. Each site then takes the items that pay best for their size, up to
its capacity, and a knapsack picks the cheapest sites that hold all items between them. Where opening costs dominate and
capacities are tight, single moves cannot get from one such set to another.
"""

from dataclasses import dataclass

import numpy as np

from equiclust._parameters import Parameters, fraction
from equiclust._run import Run
from equiclust.model.item_costs import costs_at_sites
from equiclust.model.items import Items


@dataclass(frozen=True)
class SiteSetParameters(Parameters):
    sets: int = 12  # The most that are returned.
    steps: int = 240  # Of the subgradient method.
    first_step: float = fraction(0.3)  # Its first step, as a part of the length of the first prices.
    last_step: float = fraction(0.005)  # Its last step, as a part of the first.
    momentum: float = fraction(0.6)  # The part of a direction that the next one keeps, against zigzags.
    most_costs: int = 200_000  # With more items × sites the steps take too long, and none is made.
    cells: int = 2000  # The knapsack counts capacity in so many parts of the total size.
    # Whole items seldom fill the sites exactly, so the steps ask in turn for these parts of the total size as spare.
    spare: tuple[float, ...] = (0.0, 0.004, 0.0, 0.015, 0.0, 0.04)
    settled_from: float = fraction(0.3)  # Sets from before this part of the steps come from poor prices.
    time_share: float = fraction(0.2)  # The steps end at this part of a time limit.


def _capacities(items: Items) -> np.ndarray:
    """Each site's bound on the tightest resource."""
    resources, total, n_sites = items.resources, items.sizes.sum(), getattr(items.problem.space, "n_sites", 0)
    if items.tightest is None:
        return np.full(n_sites, total)
    room = np.full(n_sites, min(resources.high[: items.n_clusters, items.tightest].max(), total))
    by_site = items.tightest < resources.site_high.shape[1]
    return np.minimum(room, resources.site_high[:, items.tightest]) if by_site else room


def _cheapest_cover(values: np.ndarray, cells: np.ndarray, needed: int) -> np.ndarray:
    """The sites of negative value, and the cheapest others that bring their cells up to `needed`."""
    chosen = values <= 0
    needed, others = max(needed - cells[chosen].sum(), 0), np.flatnonzero(~chosen)
    least, taken = np.r_[0.0, np.full(needed, np.inf)], np.zeros((len(others), needed + 1), bool)
    for row, site in enumerate(others):
        with_it = least[np.maximum(np.arange(needed + 1) - cells[site], 0)] + values[site]
        taken[row], least = with_it < least, np.minimum(least, with_it)
    for row in reversed(range(len(others))):
        if taken[row, needed]:
            chosen[others[row]], needed = True, max(needed - cells[others[row]], 0)
    return chosen


def site_sets(items: Items, run: Run, limits: SiteSetParameters) -> list[np.ndarray]:
    """Different sets of at most k sites, the most promising first. There are none unless opening sites is a choice."""
    problem, n_sites = items.problem, getattr(items.problem.space, "n_sites", 0)
    free = problem.opening is not None and problem.request.allow_empty and not len(problem.space.fixed)
    if not free or not 0 < n_sites * len(items) <= limits.most_costs or items.outside is not None:
        return []
    costs, _, barred = costs_at_sites(items, np.arange(n_sites), np.arange(len(items)))
    openings, room, sizes = items.openings(np.arange(n_sites)), _capacities(items), items.sizes + 1e-9
    costs = np.where(barred, costs.max() + openings.max(), costs).T
    cells = np.rint(np.maximum(room, 0) / sizes.sum() * limits.cells).astype(np.int64)

    prices = (costs + (openings / np.maximum(room, 1e-9))[:, None] * sizes).min(axis=0)
    direction, first_step = np.zeros(len(items)), limits.first_step * np.linalg.norm(prices)
    found: dict[bytes, float] = {}
    for step in range(limits.steps):
        if run.expired(limits.time_share):
            break
        reduced = np.minimum(costs - prices, 0)
        order = np.argsort(reduced / sizes, axis=1)
        left = room[:, None] - np.cumsum(sizes[order], axis=1) + sizes[order]
        served = np.zeros(costs.shape)
        np.put_along_axis(served, order, np.clip(left / sizes[order], 0, 1), axis=1)
        served *= reduced < 0
        values = openings + (served * reduced).sum(axis=1)
        spare = limits.spare[step % len(limits.spare)]
        chosen = _cheapest_cover(values, cells, round(limits.cells * (1 + spare)))
        if step >= limits.settled_from * limits.steps and 0 < chosen.sum() <= items.n_clusters:
            # Any prices give a bound on what this set can cost, and the best of them estimates that.
            found.setdefault(chosen.tobytes(), -np.inf)
        for key in found:
            found[key] = max(found[key], prices.sum() + values @ np.frombuffer(key, bool))
        direction = limits.momentum * direction + 1 - served[chosen].sum(axis=0)
        length = first_step * limits.last_step ** (step / limits.steps)
        prices = prices + length * direction / (np.linalg.norm(direction) + 1)
    return [np.flatnonzero(np.frombuffer(key, bool)) for key in sorted(found, key=found.__getitem__)[: limits.sets]]
