"""What depends on which clusters are used, and where: opening costs, the sites' own ranges, and quotas among them."""

import numpy as np

from equiclust._jit import inlined_kernel, record_kernel, uint64
from equiclust.phases.local_search.state import JOINS, LEAVES, NONE, State
from equiclust.phases.local_search.terms.distances import energy_at_site
from equiclust.phases.local_search.terms.penalties import adapted
from equiclust.phases.local_search.terms.resources import energy_of_zero_sums, violation


@inlined_kernel
def _quota_change(s: State, site: int, sign: int) -> float:
    """The change in the penalties on quotas if a site comes into use, or goes out of use."""
    change = 0.0
    if len(s.quotas):
        for at in range(s.sites[site].groups, s.sites[site + 1].groups):
            quota = s.quotas[s.lists[at]]
            before = max(quota.low - quota.count, quota.count - quota.high, 0.0)
            change += quota.penalty * (
                max(quota.low - quota.count - sign, quota.count + sign - quota.high, 0.0) - before
            )
    return change


@inlined_kernel
def _count_site(s: State, site: int, sign: int) -> None:
    if len(s.quotas):
        for at in range(s.sites[site].groups, s.sites[site + 1].groups):
            s.quotas[s.lists[at]].count += sign


@record_kernel
def use_change(s: State, cluster: int, sign: int) -> float:
    """The change in energy if a cluster opens or closes, beyond that of the item which makes it do so."""
    own = s.clusters[cluster]
    if own.outside:
        return 0.0
    spared = energy_of_zero_sums(s, cluster) if s.status[0].closable else 0.0
    return sign * (own.opening + spared) + _quota_change(s, own.site, sign)


@record_kernel
def track_use(s: State, cluster: int, sign: int) -> None:
    """Note that a cluster has opened or closed."""
    own = s.clusters[cluster]
    if not own.outside:
        _count_site(s, own.site, sign)
    for resource in range(s.limits.shape[1] if sign == LEAVES else 0):
        # This clears what rounding has left in the sums.
        s.limits[cluster, resource].used = 0.0


@record_kernel
def _site_energy(s: State, cluster: int, site: int) -> float:
    """A cluster's opening cost and its penalties for the site's ranges and quotas, were it at a site."""
    own, status, energy = s.clusters[cluster], s.status[0], 0.0
    if own.openers:
        _count_site(s, own.site, LEAVES)
        energy = s.sites[site].opening + _quota_change(s, site, JOINS)
        _count_site(s, own.site, JOINS)
    if own.openers or not status.closable:
        for resource in range(s.site_ranges.shape[1]):
            limit, given = s.limits[cluster, resource], s.site_ranges[site, resource]
            low, high, hard = max(limit.own_low, given.low), min(limit.own_high, given.high), limit.price == np.inf
            energy += limit.penalty * violation(limit.used, low, high, hard, status.closable != 0, status.width)
    return energy


@inlined_kernel
def energy_at(s: State, cluster: int, site: int) -> float:
    """The part of a cluster's energy that depends on its site."""
    energy, item = 0.0, s.clusters[uint64(cluster)].head
    while item != NONE:
        energy += energy_at_site(s, item, site)
        item = s.items[uint64(item)].next
    return energy + _site_energy(s, cluster, site) if s.status[0].site_matters else energy


@record_kernel
def place(s: State, cluster: int, site: int) -> float:
    """Give a cluster a site, and return the change in energy."""
    own = s.clusters[cluster]
    change, item = energy_at(s, cluster, site) - energy_at(s, cluster, own.site), own.head
    while item != NONE:
        s.status[0].cost += abs(np.float64(s.table[item, site])) - abs(s.table[item, own.site])
        item = s.items[item].next
    if own.openers:
        _count_site(s, own.site, LEAVES)
        _count_site(s, site, JOINS)
    for resource in range(s.site_ranges.shape[1]):
        limit, given = s.limits[cluster, resource], s.site_ranges[site, resource]
        limit.low, limit.high = max(limit.own_low, given.low), min(limit.own_high, given.high)
    own.site, own.opening, s.sites[site].holder = site, s.sites[site].opening, cluster
    return change


@record_kernel
def review_sites(s: State, stage: np.ndarray) -> float:
    """A quota that is broken counts against the first cluster, since it belongs to none."""
    paid = 0.0
    for number in range(len(s.clusters)):
        paid += s.clusters[number].opening if s.clusters[number].openers else 0.0
    for number in range(len(s.quotas)):
        quota = s.quotas[number]
        broken = quota.count < quota.low or quota.count > quota.high
        quota.penalty = adapted(quota.penalty, broken, s.clusters[0].scale, stage)
        s.clusters[0].at_fault |= broken
    return paid
