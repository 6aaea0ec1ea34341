"""The cost of items at their centre, which is a mean or a site in a table, and the penalty beyond a radius."""

import numpy as np

from equiclust._jit import inlined_kernel, record_kernel, uint64
from equiclust.phases.local_search.state import State
from equiclust.phases.local_search.terms.penalties import adapted

# Relative to an item's weight, a cluster's mass that is only what rounding left.
_NO_MASS = 1e-9


@inlined_kernel
def energy_at_site(s: State, item: int, site: int) -> float:
    cost = s.table[uint64(item), uint64(site)]
    return cost if cost >= 0 else s.items[uint64(item)].reach_penalty - cost


@inlined_kernel
def distance_change(s: State, cluster: int, leaving: int, joining: int) -> float:
    """The change in a cluster's cost if one item takes another's place. A mean moves with them (Hartigan's rule)."""
    own = s.clusters[uint64(cluster)]
    lost, gained = s.items[uint64(leaving)].weight, s.items[uint64(joining)].weight
    if own.outside:
        return s.status[0].outside_price * (gained - lost)
    if len(s.sites):
        return energy_at_site(s, joining, own.site) - energy_at_site(s, leaving, own.site)
    if s.status[0].alike:
        return _between_change(s, cluster, leaving, joining)
    change = pull = 0.0
    for f in range(uint64(s.points.shape[1])):
        out = s.points[uint64(leaving), f] - s.means[uint64(cluster), f]
        into = s.points[uint64(joining), f] - s.means[uint64(cluster), f]
        change += gained * into * into - lost * out * out
        pull += (gained * into - lost * out) ** 2
    if own.fixed:
        return change
    mass = own.mass - lost + gained
    return change - pull / mass if mass > _NO_MASS * lost else 0.0


@inlined_kernel
def _between_change(s: State, cluster: int, leaving: int, joining: int) -> float:
    """The same for a cluster that costs its mass times the squared distance of its mean from the origin."""
    mass, before, after = s.clusters[uint64(cluster)].mass, 0.0, 0.0
    lost, gained = s.items[uint64(leaving)].weight, s.items[uint64(joining)].weight
    for f in range(uint64(s.points.shape[1])):
        mean = s.means[uint64(cluster), f]
        before += mean * mean
        after += (mass * mean + gained * s.points[uint64(joining), f] - lost * s.points[uint64(leaving), f]) ** 2
    return (after / (mass - lost + gained) if mass - lost + gained > _NO_MASS * lost else 0.0) - mass * before


@inlined_kernel
def track_distance(s: State, item: int, cluster: int, sign: int, change: float) -> None:
    """Bring the cost, the cluster's mass and its mean up to date. `change` is what `distance_change` gave."""
    own, weight = s.clusters[uint64(cluster)], sign * s.items[uint64(item)].weight
    in_table = len(s.sites) > 0 and not own.outside
    s.status[0].cost += sign * abs(s.table[uint64(item), uint64(own.site)]) if in_table else change
    own.mass = own.mass + weight if own.mass + weight > _NO_MASS * abs(weight) else 0.0
    if own.mass and not own.fixed:
        pull = weight / own.mass
        for f in range(uint64(s.points.shape[1])):
            s.means[uint64(cluster), f] += pull * (s.points[uint64(item), f] - s.means[uint64(cluster), f])


@record_kernel
def review_reach(s: State, stage: np.ndarray) -> None:
    for number in range(len(s.items) - 1):
        item = s.items[number]
        cluster = s.clusters[item.label]
        if not cluster.outside and s.table[number, cluster.site] < 0:
            item.reach_penalty = adapted(item.reach_penalty, np.bool_(True), item.scale, stage)
            item.at_fault = 1
