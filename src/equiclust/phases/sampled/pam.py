"""FasterPAM (Schubert and Rousseeuw), for sites under no constraint.

One pass over the rows prices a new centre against the removal of each old one.
"""

from typing import NamedTuple

import numpy as np

from equiclust._jit import inner_kernel, kernel, uint64
from equiclust.geometry.finite import SiteOracle
from equiclust.model.solution import Solution
from equiclust.phases.sampled.descent import SampledProblem, estimated

# Above any site's cost, in the oracle's unit: what a row would pay if its only centre were removed.
NO_SECOND = 2.0


class _Ranks(NamedTuple):
    """Each row's nearest and second-nearest centres, and its costs there."""

    nearest: np.ndarray
    runner: np.ndarray
    best: np.ndarray
    second: np.ndarray


@inner_kernel
def _rank(costs: np.ndarray, i: int, ranks: _Ranks) -> None:
    nearest, runner, best, second = ranks
    nearest[i], runner[i], best[i], second[i] = 0, 0, costs[0, i], NO_SECOND if len(costs) == 1 else 1e30
    for j in range(1, len(costs)):
        if costs[j, i] < best[i]:
            runner[i], second[i], nearest[i], best[i] = nearest[i], best[i], j, costs[j, i]
        elif costs[j, i] < second[i]:
            runner[i], second[i] = j, costs[j, i]


@inner_kernel
def _losses(weights: np.ndarray, ranks: _Ranks, out: np.ndarray) -> None:
    """out[j]: the rise in cost if centre j were removed."""
    nearest, _, best, second = ranks
    for j in range(len(out)):
        out[j] = 0
    for i in range(len(weights)):
        out[nearest[i]] += weights[i] * (second[i] - best[i])


@inner_kernel
def _changes(newcomer: np.ndarray, weights: np.ndarray, ranks: _Ranks, losses: np.ndarray, out: np.ndarray) -> None:
    """out[j]: the change in cost if a centre with the costs `newcomer` replaces centre j."""
    nearest, _, best, second = ranks
    shared = 0.0
    for j in range(len(out)):
        out[j] = losses[j]
    for i in range(uint64(len(weights))):
        if newcomer[i] < second[i]:
            shared += weights[i] * min(newcomer[i] - best[i], 0.0)
            out[uint64(nearest[i])] += weights[i] * (max(newcomer[i], best[i]) - second[i])
    for j in range(len(out)):
        out[j] += shared


@kernel
def _swap_eagerly(
    table: np.ndarray, weights: np.ndarray, costs: np.ndarray, taken: np.ndarray, n_fixed: int, order: np.ndarray
) -> float:
    """Make every swap that pays, until none does, and return the cost. `taken` holds each centre's row of the table."""
    m, k = len(weights), len(taken)
    ranks = _Ranks(np.empty(m, np.int64), np.empty(m, np.int64), np.empty(m), np.empty(m))
    nearest, runner, best, second = ranks
    changes, losses, noise = np.empty(k), np.empty(k), 0.0
    for i in range(m):
        _rank(costs, i, ranks)
        noise += weights[i] * (1e-9 * best[i] + 1e-13 * second[i])
    _losses(weights, ranks, losses)
    at = idle = 0
    while idle < len(order) and n_fixed < k:
        site, at, idle = order[at], (at + 1) % len(order), idle + 1
        _changes(table[site], weights, ranks, losses, changes)
        out, used = n_fixed, False
        for j in range(k):
            used |= taken[j] == site
            out = j if j >= n_fixed and changes[j] < changes[out] else out
        if used or changes[out] >= -noise:
            continue
        taken[out], idle = site, 0
        for i in range(m):
            costs[out, i] = table[site, i]
            if nearest[i] == out or runner[i] == out or costs[out, i] < second[i]:
                _rank(costs, i, ranks)
        _losses(weights, ranks, losses)
    cost = 0.0
    for i in range(m):
        cost += weights[i] * best[i]
    return cost


def swap_freely(sampled: SampledProblem, start: Solution, rng: np.random.Generator) -> Solution:
    """A local optimum under single swaps, with its cost on the sample."""
    oracle = sampled.oracle
    assert isinstance(oracle, SiteOracle)
    taken = np.where(np.isin(start.centers, oracle.sites), np.searchsorted(oracle.sites, start.centers), -1)
    costs, order = oracle.costs(start.centers), rng.permutation(len(oracle.sites))
    cost = _swap_eagerly(oracle.table, sampled.weights, costs, taken, len(sampled.space.fixed), order)
    return estimated(np.where(taken >= 0, oracle.sites[taken], start.centers), None, oracle.unit * cost)
