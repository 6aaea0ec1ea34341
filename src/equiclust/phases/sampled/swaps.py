"""Moving one centre to a new place, chosen by what the prices say it would gain.

Gains are found as in FasterPAM, on reduced costs: one pass over the rows prices a new centre against the removal of
each old one.
"""

from dataclasses import dataclass

import numpy as np

from equiclust._parameters import Parameters, fraction
from equiclust.coresets.sample import draw
from equiclust.model.solution import Solution
from equiclust.phases.dual.costs import two_least
from equiclust.phases.dual.prices import Prices
from equiclust.phases.sampled.descent import SampledProblem
from equiclust.phases.sampled.pam import NO_SECOND


@dataclass(frozen=True)
class SwapParameters(Parameters):
    """How neighbours of a solution are drawn."""

    places: int = 4  # The places that are priced for one swap.
    sites: int = 32  # Among sites there are more: they are cheap to price, and Lloyd steps cannot mend a poor one.
    places_under_shares: int = 1  # Among several, one that splits a remote cluster would never be the best priced.
    by_cost: float = fraction(0.5)  # The chance that places are drawn by cost and not by weight.
    exchange: float = fraction(0.5)  # The chance that two clusters with different rules exchange their centres instead.
    removal_rank: float = fraction(1 / 3)  # The removed centre's mean rank ÷ k. Always taking the best would repeat.
    least_rank: float = 2.0  # That mean rank is at least this.
    most_rank: float = 20.0  # It is at most this.
    centers_per_shaken: int = 4  # A shake moves 2 or 3 centres, and up to one more for each this many centres.
    most_shaken: int = 12  # It moves at most this many more.


class Swaps:
    """Proposes neighbours of one solution. Fixed centres stay."""

    def __init__(self, sampled: SampledProblem, current: Solution, parameters: SwapParameters) -> None:
        self._sampled, self._current, self._parameters = sampled, current, parameters
        self._weights = sampled.sample.weights
        rules, k = sampled.rules, len(current.centers)
        self._movable = np.arange(len(sampled.space.fixed), k)
        self._prices = current.prices or Prices.of(rules)
        costs = sampled.oracle.costs(current.centers)
        self._nearest, self._best, self._second = two_least(self._priced(costs, np.arange(k)))
        if k == 1:
            self._second = self._best + NO_SECOND
        self._odds = self._weights * costs[self._nearest, np.arange(costs.shape[1])]
        bounds = np.where(self._prices.multipliers > 0, rules.bounds, 0.0)
        self._offsets = (bounds * self._prices.multipliers).sum(axis=0) / sampled.oracle.unit

    def _priced(self, costs: np.ndarray, clusters: np.ndarray) -> np.ndarray:
        """Reduced costs for a unit of weight, in the oracle's unit, at centres with the prices of these clusters."""
        sample, n_classes = self._sampled.sample, self._sampled.rules.n_classes
        prices = self._prices.by_class.T[clusters] / self._sampled.oracle.unit
        priced = np.repeat(prices[:, :n_classes], np.diff(self._sampled.starts), axis=1)
        priced += costs
        if sample.loads is not None:
            priced += prices[:, n_classes:] @ sample.loads.T / self._weights
        return priced

    def _changes(self, places: np.ndarray, hosts: np.ndarray) -> np.ndarray:
        """Places × centres: the change in the dual if the one replaces the other.

        A new centre starts with the prices of its host, the cluster that it lands in. That changes bᵀλ as well.
        """
        newcomers = self._priced(self._sampled.oracle.costs(places), hosts)
        if_kept = np.minimum(newcomers, self._best)
        if_removed = (np.minimum(newcomers, self._second) - if_kept) * self._weights
        by_removed = np.array([np.bincount(self._nearest, each, len(self._offsets)) for each in if_removed])
        gains = (if_kept - self._best) @ self._weights - self._offsets[hosts]
        return by_removed + gains[:, None] + self._offsets

    def shake(self, rng: np.random.Generator) -> Solution:
        """Centres with several moved at random, since FasterPAM would undo a single swap at once."""
        parameters, centers, movable = self._parameters, self._current.centers.copy(), self._movable
        extra = min(len(movable) // parameters.centers_per_shaken, parameters.most_shaken)
        count = min(int(rng.integers(2, 4 + extra)), len(movable))
        places = self._sampled.oracle.centers_at(draw(self._odds, count, rng))
        centers[rng.choice(movable, count, replace=False)] = places
        return Solution(self._sampled.space.distinct(centers))

    def propose(self, rng: np.random.Generator) -> Solution:
        """Centres with one moved to the best of some drawn rows, or with two exchanged where clusters differ."""
        sampled, centers, movable = self._sampled, self._current.centers.copy(), self._movable
        parameters, bounds = self._parameters, sampled.rules.bounds[:, movable]
        if (bounds != bounds[:, :1]).any() and rng.random() < parameters.exchange:
            pair = rng.choice(movable, 2, replace=False)
            centers[pair] = centers[pair[::-1]]
            return Solution(centers)
        odds = self._odds if rng.random() < parameters.by_cost else sampled.weights
        n_places = parameters.places_under_shares if sampled.rules.has_shares else parameters.places
        rows = draw(odds, parameters.sites if sampled.space.finite else n_places, rng)
        places, hosts = sampled.oracle.centers_at(rows), self._nearest[rows]
        changes = self._changes(places, hosts)
        if sampled.space.finite:
            changes[np.isin(places, centers)] = np.inf
        else:
            # Lloyd steps would only undo a move within a cluster.
            changes[np.arange(len(rows)), hosts] = np.inf
        ranked = movable[np.argsort(changes.min(axis=0)[movable], kind="stable")]
        mean_rank = min(max(parameters.removal_rank * len(movable), parameters.least_rank), parameters.most_rank)
        removed = ranked[min(rng.geometric(1 / mean_rank), len(ranked)) - 1]
        pick, multipliers = changes[:, removed].argmin(), self._prices.multipliers.copy()
        centers[removed], multipliers[:, removed] = places[pick], multipliers[:, hosts[pick]]
        prices = self._current.prices and Prices.of(sampled.rules, multipliers, self._prices.smoothing)
        return Solution(sampled.space.distinct(centers), prices=prices)
