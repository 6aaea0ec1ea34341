"""The penalties and prices on sums that are out of range."""

import numpy as np

from equiclust._jit import inlined_kernel, record_kernel, uint64
from equiclust.phases.local_search.state import END, NONE, State
from equiclust.phases.local_search.terms.penalties import adapted

# Breaking a hard bound at all counts as this many usual items more, or a sliver beyond it would be nearly free.
JUMP = 0.1


@inlined_kernel
def _hinge(excess: float, width: float, jump: float) -> float:
    """max(excess, 0), with its corner rounded off over `width` on either side, or else with a jump there."""
    if excess <= -width:
        return 0.0
    return (excess + width) ** 2 / (4 * width) if excess < width else excess + (0.0 if width else jump)


@inlined_kernel
def violation(used: float, low: float, high: float, hard: bool, closable: bool, width: float) -> float:
    """How far a sum in a used cluster is out of range. One that may close is no farther off than it is from empty.

    With a `width`, coming near a bound counts a little too, and a small mismatch little. That makes a penalty act as
    a price does in an augmented Lagrangian, where a sharp corner would freeze every cluster against its bounds.
    """
    jump = JUMP if hard else 0.0
    found = _hinge(low - used, width, jump) + _hinge(used - high, width, jump)
    if closable and hard and used != 0 and (used < low > 0 or used > high < 0):
        return min(found, abs(used) + JUMP)
    return found


@inlined_kernel
def resource_change(s: State, cluster: int, leaving: int, joining: int, closable: bool) -> float:
    """The change in a used cluster's energy if one item takes another's place."""
    change, width = 0.0, s.status[0].width
    out, into = s.items[uint64(leaving)].uses, s.items[uint64(joining)].uses
    resource = min(s.uses[uint64(out)].resource, s.uses[uint64(into)].resource)
    while resource != END:
        limit = s.limits[uint64(cluster), uint64(resource)]
        used = limit.used
        if s.uses[uint64(out)].resource == resource:
            used, out = used - s.uses[uint64(out)].amount, out + 1
        if s.uses[uint64(into)].resource == resource:
            used, into = used + s.uses[uint64(into)].amount, into + 1
        if min(used, limit.used) - width < limit.low or max(used, limit.used) + width > limit.high:
            hard = limit.price == np.inf
            before = violation(limit.used, limit.low, limit.high, hard, closable, width)
            change += limit.penalty * (violation(used, limit.low, limit.high, hard, closable, width) - before)
        resource = min(s.uses[uint64(out)].resource, s.uses[uint64(into)].resource)
    return change


@inlined_kernel
def track_resources(s: State, item: int, cluster: int, sign: int) -> None:
    at = s.items[uint64(item)].uses
    while s.uses[uint64(at)].resource != END:
        s.limits[uint64(cluster), uint64(s.uses[uint64(at)].resource)].used += sign * s.uses[uint64(at)].amount
        at += 1


@inlined_kernel
def energy_of_zero_sums(s: State, cluster: int) -> float:
    """What a used cluster would pay if all its sums were 0. That is what a closed one is spared."""
    energy, zero = 0.0, np.float64(0)
    for resource in range(s.limits.shape[1]):
        limit = s.limits[cluster, resource]
        hard = limit.price == np.inf
        energy += limit.penalty * violation(zero, limit.low, limit.high, hard, np.bool_(False), s.status[0].width)
    return energy


@inlined_kernel
def _excess(s: State, cluster: int, resource: int) -> float:
    limit = s.limits[cluster, resource]
    return max(limit.low - limit.used, 0.0) + max(limit.used - limit.high, 0.0)


@record_kernel
def review_resources(s: State, stage: np.ndarray) -> float:
    paid, any_fault = 0.0, False
    for resource in range(s.limits.shape[1]):
        s.limits[0, resource].short = NONE
    for number in range(len(s.clusters)):
        cluster = s.clusters[number]
        closed = s.status[0].closable and not cluster.openers
        for resource in range(s.limits.shape[1]):
            limit, excess = s.limits[number, resource], 0.0 if closed else _excess(s, number, resource)
            limit.penalty = min(adapted(limit.penalty, excess > 0, cluster.scale, stage), limit.price)
            if excess > 0 and limit.price < np.inf:
                paid += limit.price * excess
            elif excess > 0:
                cluster.at_fault, any_fault = 1, True
                if limit.used < limit.low and s.limits[0, resource].rare:
                    s.limits[0, resource].short = number
    if any_fault:
        _blame_users(s)
    return paid


@record_kernel
def _blame_users(s: State) -> None:
    """Mark the items that use a resource which is out of range in their cluster, or which is rare and wanted."""
    for number in range(len(s.items) - 1):
        item = s.items[number]
        for at in range(item.uses, s.items[number + 1].uses - 1):
            resource = s.uses[at].resource
            limit, short = s.limits[item.label, resource], s.limits[0, resource].short
            if s.clusters[item.label].at_fault and limit.price == np.inf and _excess(s, item.label, resource) > 0:
                item.at_fault = 1
                item.opening_penalty = max(item.opening_penalty, limit.penalty)
            elif short != NONE:
                item.at_fault, item.former = 1, short
