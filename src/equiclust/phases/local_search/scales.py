"""The scales that a cycle's temperature and penalties are multiples of.

Where the price of a broken soft rule, or an item's part of the opening costs, is far above the usual cost of an item,
no one temperature suits both. The search then has *tiers*: it first anneals at the scale of the highest price, and last
at that of the distances.
"""

from typing import NamedTuple

import numpy as np

from equiclust.model.partition import Partition
from equiclust.phases.local_search.parameters import SearchParameters


class Scales(NamedTuple):
    """One tier.

    Attributes:
        of_items: each item's scale.
        of_prices: whether that is the scale of a price, and not of the distances.
        floor: the least penalty. It keeps a lower tier from breaking a rule in order to save a higher tier's price.
    """

    of_items: np.ndarray
    of_prices: bool = False
    floor: float = 0.0


def tiers(partition: Partition, near: np.ndarray, unit: float, parameters: SearchParameters) -> list[Scales]:
    """From the highest to the lowest. `unit` is the scale where nothing costs anything."""
    items, ratio = partition.items, parameters.schedule.tier_ratio
    resources, rules = items.resources, items.relations.rules
    broken = [rule for rule, is_broken in zip(rules, partition.broken_relations, strict=True) if is_broken]
    # A resource's penalty adapts up to its price, but these prices are paid in full from the start.
    fixed = [float(items.paid(rule.price, rule.breach)) for rule in broken if rule.price < np.inf]
    fixed += [items.outside_price * items.weight_unit] if partition.left_out else []
    paid = items.paid(resources.price, resources.breach)[partition.broken_resources & ~resources.hard]
    capped = [float(np.median(paid))] if len(paid) else []
    if items.problem.opening is not None and (items.problem.request.allow_empty or len(items.problem.opening) > 1):
        used = np.unique(partition.labels[partition.labels < items.n_clusters])
        capped.append(float(items.openings(partition.centers[used]).sum()) / len(items))

    if items.problem.space.alike:
        distances = _between_scales(partition, parameters.schedule.least_between)
    else:
        distances = _distance_scales(partition, near, parameters.schedule.least_scale)
    found = [Scales(distances)] if distances.any() else []
    for price in sorted(filter(None, [*fixed, *capped])):
        if not found or price > ratio * found[0].of_items.mean():
            found.insert(0, Scales(np.full(len(items), price), of_prices=True))
    highest, above = max(fixed, default=0.0), parameters.penalties.above_prices
    found = [each._replace(floor=above * highest) if highest > ratio * each.of_items.mean() else each for each in found]
    return found or [Scales(np.full(len(items), unit))]


def _distance_scales(partition: Partition, near: np.ndarray, least: float) -> np.ndarray:
    """The mean cost of an item in each item's cluster, and in those of the items near it."""
    labels, k = partition.labels, partition.items.n_clusters
    counts = np.bincount(labels, minlength=len(partition.costs))
    usual = partition.costs / np.maximum(counts, 1)
    usual[k:] = partition.costs.sum() / max(counts[:k].sum(), 1)
    scales = (usual[labels] + usual[labels][near].mean(axis=1)) / 2
    return np.maximum(scales, least * np.median(scales[scales > 0])) if scales.any() else scales


def _between_scales(partition: Partition, least: float) -> np.ndarray:
    """For clusters that should be alike: the usual cost of a cluster in one feature, which is what a swap trades in.

    While a rule is broken, it is at least the cost of moving an item at random, since mending may take such moves.
    """
    items, points = partition.items, partition.items.rows.points
    at_random = np.vdot(points, points) / len(points) * items.weights.mean() * items.n_clusters / len(items)
    usual = np.median(partition.costs[: items.n_clusters])
    broken = not partition.valid or partition.score.breach > 0
    return np.full(len(items), max(usual, at_random * (1.0 if broken else least)) / points.shape[1])
