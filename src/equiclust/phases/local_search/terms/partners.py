"""`WithOneOf`: a clause is broken while its owner is in a cluster with none of its partners."""

import numpy as np

from equiclust._jit import inlined_kernel, record_kernel
from equiclust.phases.local_search.state import NONE, State
from equiclust.phases.local_search.terms.penalties import adapted


@inlined_kernel
def _has_partner(s: State, clause: int, cluster: int, without: int) -> bool:
    found = False
    for at in range(s.clauses[clause].partners, s.clauses[clause + 1].partners):
        found |= s.lists[at] != without and s.items[s.lists[at]].label == cluster
    return found


@record_kernel
def partner_energy(s: State, item: int, cluster: int) -> float:
    """What an item adds to the energy of the clauses while it is in a cluster: for itself, and as a partner."""
    energy = 0.0
    if s.clusters[cluster].outside:
        return energy
    for at in range(s.items[item].clauses, s.items[item + 1].clauses):
        clause = s.clauses[s.lists[at]]
        is_owner = clause.owner == item
        if (is_owner or s.items[clause.owner].label == cluster) and not _has_partner(s, s.lists[at], cluster, item):
            energy += clause.weight if is_owner else -clause.weight
    s.status[0].work += (s.items[item + 1].clauses - s.items[item].clauses) / 8
    return energy


@record_kernel
def review_partners(s: State, stage: np.ndarray) -> float:
    paid = 0.0
    for number in range(len(s.clauses) - 1):
        clause = s.clauses[number]
        owner = s.items[clause.owner]
        broken = not s.clusters[owner.label].outside and not _has_partner(s, number, owner.label, NONE)
        if clause.price:
            paid += clause.price if broken else 0.0
        else:
            clause.weight = adapted(clause.weight, broken, owner.scale, stage)
            owner.at_fault |= broken
    return paid
