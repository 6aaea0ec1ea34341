"""The moves of a centre among sites, while its items stay."""

import numpy as np

from equiclust._jit import record_kernel
from equiclust.phases.local_search.chance import below
from equiclust.phases.local_search.changes import is_free, keep_if, relocate
from equiclust.phases.local_search.state import State
from equiclust.phases.local_search.terms.sites import energy_at


@record_kernel
def shift_site(s: State, cluster: int, allowed: float) -> None:
    """Move a centre to a site nearby."""
    own = s.clusters[cluster]
    if own.fixed:
        return
    site = s.near_sites[s.sites[own.site].home, below(s, s.near_sites.shape[1])]
    s.status[0].work += own.count / 4
    if is_free(s, site) and energy_at(s, cluster, site) - energy_at(s, cluster, own.site) <= allowed:
        keep_if(s, relocate(s, cluster, site), allowed)


@record_kernel
def recenter(s: State, cluster: int, anywhere: bool) -> float:
    """Within a move, give a cluster the best site near its own, or the best of all. Returns the change in energy."""
    own = s.clusters[cluster]
    if own.fixed or not len(s.sites) or not own.count:
        return 0.0
    home, best, least = s.sites[own.site].home, own.site, energy_at(s, cluster, own.site)
    for rank in range(s.table.shape[1] if anywhere else min(s.near_sites.shape[1], 2 * own.count + 1)):
        site = rank if anywhere else s.near_sites[home, rank]
        energy = energy_at(s, cluster, site) if is_free(s, site) else np.inf
        if energy < least:
            best, least = site, energy
        s.status[0].work += own.count / 16
    return relocate(s, cluster, best) if best != own.site else 0.0
