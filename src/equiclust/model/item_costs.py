"""What items cost at sites, and in clusters whose centres are known."""

from typing import NamedTuple

import numpy as np

from equiclust.geometry.base import Centers
from equiclust.model.items import Items


class ItemCosts(NamedTuple):
    """Tables with a line for each of some items.

    Attributes:
        costs: what the item adds to the objective there.
        breaches: what it adds to the breach with no price. It is the number 0 if no soft radius or pin applies.
        barred: whether a hard rule forbids it.
    """

    costs: np.ndarray
    breaches: np.ndarray | float
    barred: np.ndarray


def costs_at_sites(items: Items, sites: Centers, chosen: np.ndarray) -> ItemCosts:
    """Some items × sites, under every radius."""
    members = items.members[chosen] if items.merged else None
    rows = chosen if members is None else members.indices.astype(np.int64)
    plain = items.problem.space.costs(items.rows.points, sites, rows).T
    costs, barred = plain * items.row_masses[rows, None], items.beyond(items.links.radius, plain)
    breaches: np.ndarray | float = 0.0
    for rule in items.relations.radii:
        if rule.price < np.inf:
            beyond = items.beyond(rule.links.radius, plain)
            costs, breaches = costs + rule.price * beyond, breaches + rule.breach * beyond
    if members is None:
        return ItemCosts(costs, breaches, barred)
    starts = members.indptr[:-1]
    breaches = np.add.reduceat(breaches, starts) if np.ndim(breaches) else breaches
    return ItemCosts(np.add.reduceat(costs, starts), breaches, np.logical_or.reduceat(barred, starts))


def costs_in_clusters(items: Items, centers: Centers, chosen: slice) -> ItemCosts:
    """Consecutive items × labels, under every radius and pin. The outside cluster, if there is one, comes last."""
    start, stop, _ = chosen.indices(len(items))
    costs, breaches, barred = costs_at_sites(items, centers, np.arange(start, stop))
    if items.outside is not None:
        costs = np.column_stack([costs, items.outside.price * items.weights[chosen]])
        barred = np.column_stack([barred, np.zeros(len(barred), bool)])
        breaches = np.column_stack([breaches, np.zeros(len(barred))]) if np.ndim(breaches) else breaches
    pins = items.relations.pins
    pins = pins.where(np.arange(*np.searchsorted(pins.item, [start, stop])))
    if not len(pins.item):
        return ItemCosts(costs, breaches, barred)

    def elsewhere(amounts: np.ndarray) -> np.ndarray:
        """The sum of the amounts of an item's pins to other clusters."""
        pinned = np.zeros(costs.shape)
        np.add.at(pinned, (pins.item - start, pins.other), amounts)
        return pinned.sum(axis=1, keepdims=True) - pinned

    prices = elsewhere(np.where(pins.hard, 0.0, pins.price))
    return ItemCosts(costs + prices, breaches + elsewhere(pins.breach), barred | (elsewhere(1.0 * pins.hard) > 0))
