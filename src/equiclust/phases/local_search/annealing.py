"""Simulated annealing on one region: sweeps of moves, each followed by a review of the rules."""

import numpy as np

from equiclust._jit import inlined_kernel, kernel, record_kernel, uint64
from equiclust.phases.local_search.chance import allowance, below, uniform
from equiclust.phases.local_search.changes import keep_if, move
from equiclust.phases.local_search.moves import cluster_swap, exchange, kempe, rebuild, redraw, regroup, site_shift
from equiclust.phases.local_search.state import NONE, State
from equiclust.phases.local_search.terms import distances, pairs, partners, pieces, pins, resources, sites

# The work that any large move counts for, even if it ends before it has changed anything.
_OVERHEAD = 4.0


@record_kernel
def _review(s: State, stage: np.ndarray) -> bool:
    """Adapt every penalty, list the items at fault, and keep the labels if they are valid and the best so far.

    Returns whether they are valid.
    """
    status, n_items = s.status[0], len(s.items) - 1
    for number in range(len(s.clusters)):
        s.clusters[number].at_fault = 0
    for number in range(n_items):
        s.items[number].at_fault = 0
    cost = status.cost + resources.review_resources(s, stage) + sites.review_sites(s, stage)
    if len(s.sites):
        distances.review_reach(s, stage)
    if status.related:
        pairs.review_pairs(s, stage)
        cost += pins.review_pins(s) + partners.review_partners(s, stage) + pieces.review_pieces(s, stage)

    status.n_culprits, valid = 0, True
    for number in range(n_items):
        if s.items[number].at_fault:
            s.clusters[s.items[number].label].at_fault = 1
            s.items[status.n_culprits].culprit, status.n_culprits = number, status.n_culprits + 1
    for number in range(len(s.clusters)):
        valid &= not s.clusters[number].at_fault
    if valid and cost < status.best_cost:
        status.best_cost = cost
        for number in range(n_items):
            s.items[number].best = s.items[number].label
        for number in range(len(s.clusters)):
            s.clusters[number].best_site = s.clusters[number].site
    status.work += (len(s.items) + s.limits.size) / 4
    return valid


@inlined_kernel
def _or_costly(s: State, item: int) -> int:
    """An item, or as often a costly one in its place."""
    return item if uniform(s) < 0.5 else s.items[uint64(item)].costly


@inlined_kernel
def _culprit(s: State) -> int:
    """An item that is at fault, or any item if a rule is broken by none in particular."""
    count = s.status[0].n_culprits
    return s.items[below(s, count)].culprit if count else below(s, len(s.items) - 1)


@record_kernel
def _small_moves(s: State, stage: np.ndarray, valid: bool) -> None:
    """Try an exchange for every item, and with `focus` some more for the items at fault and those near them."""
    settings, n_items = stage[0], len(s.items) - 1
    general = n_items if settings.exchanges else 0
    focused = 0 if valid else min(int(settings.focus * (s.status[0].n_culprits or n_items)), 4 * n_items)
    for turn in range(general + focused):
        item = _or_costly(s, turn) if turn < general else _culprit(s)
        if turn >= general and uniform(s) < 0.5:
            item = exchange.near_item(s, item)
        own = s.items[uint64(item)]
        target, other = exchange.propose(s, item, stage)
        if target == own.label:
            continue
        exchange.exchange(s, item, other, target, settings.temperature * own.scale)
        s.status[0].work += 2
        if settings.chains and target != own.label and uniform(s) < settings.chains:
            kempe.flip_chain(s, item, target, allowance(s, settings.temperature * own.scale))
    s.status[0].work += (general + focused) / 4


@record_kernel
def _cluster_moves(s: State, stage: np.ndarray) -> None:
    """Try the moves of single clusters, each about as often for every cluster as the stage says."""
    settings, k = stage[0], len(s.clusters)
    for cluster in range(k):
        temperature = settings.temperature * s.clusters[cluster].scale
        if len(s.sites) and uniform(s) < settings.site_shifts:
            site_shift.shift_site(s, cluster, allowance(s, temperature))
        if s.status[0].closable and uniform(s) < settings.dissolves:
            regroup.dissolve(s, cluster, allowance(s, temperature))
        if s.status[0].closable and uniform(s) < settings.gathers:
            seed = below(s, len(s.items) - 1)
            regroup.gather(s, seed, allowance(s, settings.temperature * s.items[seed].scale))
    if not s.status[0].symmetric and uniform(s) < k * settings.cluster_swaps:
        first, second = below(s, k), below(s, k)
        if first != second and not s.clusters[first].outside and not s.clusters[second].outside:
            cluster_swap.swap_clusters(s, first, second, allowance(s, settings.temperature * s.clusters[first].scale))


@record_kernel
def _large_move(s: State, stage: np.ndarray, seed: int, redrawing: bool) -> float:
    """A redraw or a rebuild around an item. Returns the work that it took."""
    began, allowed = s.status[0].work, allowance(s, stage[0].temperature * s.items[seed].scale)
    if redrawing:
        redraw.redraw(s, seed, s.items[exchange.near_item(s, seed)].label, allowed)
    else:
        rebuild.rebuild(s, seed, stage, allowed)
    return s.status[0].work - began + _OVERHEAD


@record_kernel
def _start(s: State) -> None:
    """Put each item in the cluster that its `best` names."""
    for item in range(len(s.items) - 1):
        move(s, item, s.items[item].best)
        s.status[0].changes = 0
    s.status[0].best_cost = np.inf


@kernel
def anneal(s: State, stage: np.ndarray) -> bool:
    """Cool from the stage's hottest to its coldest, over its amount of work. Returns whether the labels end valid."""
    status, settings = s.status[0], stage[0]
    if s.items[0].label == NONE:
        _start(s)
    for cluster in range(len(s.clusters) if settings.recentring else 0):
        keep_if(s, site_shift.recenter(s, cluster, np.bool_(True)), np.float64(np.inf))
    status.width = settings.width
    end, valid = status.work + settings.work, _review(s, stage)
    rebuilds_owed = redraws_owed = 0.0
    while status.work < end and not (settings.until_valid and valid):
        began = status.work
        warmth = (end - began) / settings.work
        settings.temperature = settings.coldest * (settings.hottest / settings.coldest) ** warmth
        _small_moves(s, stage, valid)
        _cluster_moves(s, stage)
        rebuilds_owed += (status.work - began + _OVERHEAD) * settings.rebuilds
        redraws_owed += (status.work - began + _OVERHEAD) * settings.redraws if len(s.nodes) else 0.0
        # The first large move goes where a rule is broken, and so do all if the stage only mends.
        at_fault = not valid
        while rebuilds_owed > 0 or redraws_owed > 0:
            seed = _culprit(s) if at_fault else _or_costly(s, below(s, len(s.items) - 1))
            if redraws_owed > 0:
                redraws_owed -= _large_move(s, stage, seed, np.bool_(True))
            else:
                rebuilds_owed -= _large_move(s, stage, seed, np.bool_(False))
            at_fault &= not settings.exchanges
        valid = _review(s, stage)
    return valid
