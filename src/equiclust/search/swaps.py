"""Moving one centre to a new place, chosen by what the prices say it would gain.

Gains are found as in FasterPAM (Schubert and Rousseeuw): one pass over the rows prices a new centre against the removal
of each old one.
"""

import numpy as np

from equiclust._jit import kernel, uint64
from equiclust.assignment.dual.prices import Prices
from equiclust.coresets.sample import draw
from equiclust.geometry.finite import SiteOracle
from equiclust.search.descent import Candidate, SampledProblem


@kernel
def _rank(costs: np.ndarray, prices: np.ndarray, i: int, ranks: tuple) -> None:
    """Find row i's best and second-best centres."""
    nearest, runner, best, second = ranks
    nearest[i], runner[i], best[i], second[i] = 0, 0, np.inf, np.inf
    for j in range(len(costs)):
        value = costs[j, i] + prices[j]
        if value < best[i]:
            runner[i], second[i], nearest[i], best[i] = nearest[i], best[i], j, value
        elif value < second[i]:
            runner[i], second[i] = j, value
    if len(costs) == 1:
        second[i] = 2.0  # above any site's cost, in the arena's unit


@kernel
def _rank_all(costs: np.ndarray, prices: np.ndarray, classes: np.ndarray) -> tuple:
    m = costs.shape[1]
    ranks = (np.empty(m, np.int64), np.empty(m, np.int64), np.empty(m), np.empty(m))
    for i in range(m):
        _rank(costs, prices[classes[i]], i, ranks)
    return ranks


@kernel
def _losses(weights: np.ndarray, ranks: tuple, out: np.ndarray) -> None:
    """out[j]: the rise in priced cost if centre j were removed."""
    nearest, _, best, second = ranks
    for j in range(len(out)):
        out[j] = 0
    for i in range(len(weights)):
        out[nearest[i]] += weights[i] * (second[i] - best[i])


@kernel
def _changes(newcomer: np.ndarray, weights: np.ndarray, ranks: tuple, losses: np.ndarray, out: np.ndarray) -> None:
    """out[j]: the change in priced cost if a centre with the priced costs `newcomer` replaces centre j."""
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
    table: np.ndarray, weights: np.ndarray, costs: np.ndarray, taken: np.ndarray, ranks: tuple, order: np.ndarray
) -> None:
    """With no prices, make every swap that pays, until none does. `taken` holds each centre's row of the table."""
    nearest, runner, best, second = ranks
    changes, losses, no_prices = np.empty(len(taken)), np.empty(len(taken)), np.zeros(len(taken))
    _losses(weights, ranks, losses)
    floor = 0.0
    for i in range(len(weights)):
        floor += weights[i] * (1e-9 * best[i] + 1e-13 * second[i])
    at = idle = 0
    while idle < len(order):
        site, at, idle = order[at], (at + 1) % len(order), idle + 1
        _changes(table[site], weights, ranks, losses, changes)
        out, used = 0, False
        for j in range(len(taken)):
            used |= taken[j] == site
            out = j if changes[j] < changes[out] else out
        if used or changes[out] >= -floor:
            continue
        taken[out], idle = site, 0
        for i in range(len(weights)):
            costs[out, i] = table[site, i]
            if nearest[i] == out or runner[i] == out or costs[out, i] < second[i]:
                _rank(costs, no_prices, i, ranks)
        _losses(weights, ranks, losses)


def swap_freely(sampled: SampledProblem, start: Candidate, rng: np.random.Generator) -> Candidate:
    """FasterPAM itself, for sites under no constraint."""
    oracle = sampled.oracle
    assert isinstance(oracle, SiteOracle)
    costs = oracle.costs(start.centers)
    ranks = _rank_all(costs, np.zeros((1, len(costs))), sampled.classes)
    listed = np.isin(start.centers, oracle.sites)
    taken = np.where(listed, np.searchsorted(oracle.sites, start.centers), -1)
    _swap_eagerly(oracle.table, sampled.weights, costs, taken, ranks, rng.permutation(len(oracle.sites)))
    return Candidate(
        np.where(taken >= 0, oracle.sites[taken], start.centers), None, oracle.unit * float(ranks[2] @ sampled.weights)
    )


class Swaps:
    """Proposes neighbours of one candidate."""

    def __init__(self, sampled: SampledProblem, candidate: Candidate) -> None:
        self._sampled, self._candidate = sampled, candidate
        rules, oracle = sampled.rules, sampled.oracle
        self._prices = candidate.prices or Prices.of(rules)
        self._by_class = self._prices.by_class / oracle.unit
        costs = oracle.costs(candidate.centers)
        self._ranks = _rank_all(costs, self._by_class, sampled.classes)
        self._losses = np.empty(len(costs))
        _losses(sampled.weights, self._ranks, self._losses)
        self._odds = sampled.weights * costs[self._ranks[0], np.arange(costs.shape[1])]
        bounds = np.where(self._prices.multipliers > 0, rules.bounds, 0.0)
        self._offsets = (bounds * self._prices.multipliers).sum(axis=0) / oracle.unit

    def shake(self, rng: np.random.Generator) -> Candidate:
        """Centres with several moved at random, since FasterPAM would undo a single swap at once."""
        centers = self._candidate.centers.copy()
        count = min(int(rng.integers(2, 4 + min(len(centers) // 4, 12))), len(centers))
        places = self._sampled.oracle.centers_at(draw(self._odds, count, rng))
        centers[rng.choice(len(centers), count, replace=False)] = places
        return Candidate(self._sampled.space.distinct(centers))

    def propose(self, tries: int, rng: np.random.Generator) -> Candidate:
        """Centres with one moved to the best of `tries` drawn rows, or with two exchanged where clusters differ."""
        sampled, centers = self._sampled, self._candidate.centers.copy()
        multipliers, k = self._prices.multipliers.copy(), len(centers)
        if not sampled.rules.symmetric and rng.random() < 0.5:
            pair = rng.choice(k, 2, replace=False)
            centers[pair] = centers[pair[::-1]]
            return Candidate(centers)
        rows = draw(self._odds if rng.random() < 0.5 else sampled.weights, tries, rng)
        places, hosts = sampled.oracle.centers_at(rows), self._ranks[0][rows]
        # A new centre starts with the prices of the cluster that it lands in, which changes bᵀλ as well.
        newcomers = sampled.oracle.costs(places) + self._by_class.T[hosts].astype(np.float32)[:, sampled.classes]
        changes = np.empty((tries, k))
        for newcomer, out in zip(np.ascontiguousarray(newcomers), changes, strict=True):
            _changes(newcomer, sampled.weights, self._ranks, self._losses, out)
        changes += self._offsets - self._offsets[hosts, None]
        if sampled.space.finite:
            changes[np.isin(places, centers)] = np.inf
        else:
            # Lloyd steps would only undo a move within a cluster.
            changes[np.arange(tries), hosts] = np.inf
        # Not always the most promising centre to remove, or the same few would be tried for ever.
        ranked = np.argsort(changes.min(axis=0), kind="stable")
        removed = ranked[min(rng.geometric(max(3 / k, 0.05) if k > 5 else 0.5) - 1, k - 1)]
        pick = changes[:, removed].argmin()
        centers[removed], multipliers[:, removed] = places[pick], multipliers[:, hosts[pick]]
        prices = self._candidate.prices and Prices.of(sampled.rules, multipliers, self._prices.smoothing)
        return Candidate(sampled.space.distinct(centers), prices)
