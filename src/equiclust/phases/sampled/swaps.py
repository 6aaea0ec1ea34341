"""Moving one centre to a new place, chosen by what the prices say it would gain.

Gains are found as in FasterPAM, on reduced costs: one pass over the rows prices a new centre against the removal of
each old one.
"""

from dataclasses import dataclass

import numpy as np

from equiclust._parameters import Parameters, fraction
from equiclust.coresets.sample import draw
from equiclust.phases.dual.costs import two_least
from equiclust.phases.dual.prices import Prices
from equiclust.phases.sampled.descent import Candidate, SampledProblem
from equiclust.phases.sampled.pam import NO_SECOND


@dataclass(frozen=True)
class SwapParameters(Parameters):
    """How neighbours of a candidate are drawn."""

    places: int = 4  # The places that are priced for one swap.
    sites: int = 32  # Among sites there are more: they are cheap to price, and Lloyd steps cannot mend a poor one.
    places_under_shares: int = 1  # Given a choice, prices would always pass over a place that splits a remote cluster.
    by_cost: float = fraction(0.5)  # The chance that places are drawn by cost and not by weight.
    exchange: float = fraction(0.5)  # The chance that two clusters with different rules exchange their centres instead.
    removal_rank: float = fraction(1 / 3)  # The removed centre's mean rank ÷ k. Always taking the best would repeat.
    least_rank: float = 2.0  # The limits on that mean rank.
    most_rank: float = 20.0
    centers_per_shaken: int = 4  # A shake moves 2 or 3 centres, and up to one more for each this many centres,
    most_shaken: int = 12  # but at most this many more.


SWAPS = SwapParameters()


class Swaps:
    """Proposes neighbours of one candidate. Fixed centres stay."""

    def __init__(self, sampled: SampledProblem, candidate: Candidate) -> None:
        self._sampled, self._candidate, self._weights = sampled, candidate, sampled.sample.weights
        rules, k = sampled.rules, len(candidate.centers)
        self._movable = np.arange(len(sampled.space.fixed), k)
        self._prices = candidate.prices or Prices.of(rules)
        costs = sampled.oracle.costs(candidate.centers)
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
        everyone = np.minimum(newcomers, self._best)
        orphans = (np.minimum(newcomers, self._second) - everyone) * self._weights
        by_removed = np.array([np.bincount(self._nearest, each, len(self._offsets)) for each in orphans])
        gains = (everyone - self._best) @ self._weights - self._offsets[hosts]
        return by_removed + gains[:, None] + self._offsets

    def shake(self, rng: np.random.Generator) -> Candidate:
        """Centres with several moved at random, since FasterPAM would undo a single swap at once."""
        centers, movable = self._candidate.centers.copy(), self._movable
        extra = min(len(movable) // SWAPS.centers_per_shaken, SWAPS.most_shaken)
        count = min(int(rng.integers(2, 4 + extra)), len(movable))
        places = self._sampled.oracle.centers_at(draw(self._odds, count, rng))
        centers[rng.choice(movable, count, replace=False)] = places
        return Candidate(self._sampled.space.distinct(centers))

    def propose(self, rng: np.random.Generator) -> Candidate:
        """Centres with one moved to the best of some drawn rows, or with two exchanged where clusters differ."""
        sampled, centers, movable = self._sampled, self._candidate.centers.copy(), self._movable
        bounds = sampled.rules.bounds[:, movable]
        if (bounds != bounds[:, :1]).any() and rng.random() < SWAPS.exchange:
            pair = rng.choice(movable, 2, replace=False)
            centers[pair] = centers[pair[::-1]]
            return Candidate(centers)
        odds = self._odds if rng.random() < SWAPS.by_cost else sampled.weights
        n_places = SWAPS.places_under_shares if sampled.rules.has_shares else SWAPS.places
        rows = draw(odds, SWAPS.sites if sampled.space.finite else n_places, rng)
        places, hosts = sampled.oracle.centers_at(rows), self._nearest[rows]
        changes = self._changes(places, hosts)
        if sampled.space.finite:
            changes[np.isin(places, centers)] = np.inf
        else:
            # Lloyd steps would only undo a move within a cluster.
            changes[np.arange(len(rows)), hosts] = np.inf
        ranked = movable[np.argsort(changes.min(axis=0)[movable], kind="stable")]
        mean_rank = min(max(SWAPS.removal_rank * len(movable), SWAPS.least_rank), SWAPS.most_rank)
        removed = ranked[min(rng.geometric(1 / mean_rank), len(ranked)) - 1]
        pick, multipliers = changes[:, removed].argmin(), self._prices.multipliers.copy()
        centers[removed], multipliers[:, removed] = places[pick], multipliers[:, hosts[pick]]
        prices = self._candidate.prices and Prices.of(sampled.rules, multipliers, self._prices.smoothing)
        return Candidate(sampled.space.distinct(centers), prices)
