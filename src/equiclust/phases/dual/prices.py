"""Multipliers with the prices that follow from them, and the outcome of a dual ascent."""

from dataclasses import dataclass

import numpy as np

from equiclust.constraints.rules import Rules
from equiclust.phases.dual.sums import SoftSums


@dataclass(frozen=True, slots=True)
class Prices:
    """A point of the dual, and how it was reached.

    Attributes:
        multipliers: λ, rules × centres. A soft rule's is at most its price.
        by_class: π = Aᵀλ, (classes + loads) × centres.
        offset: bᵀλ.
        smoothing: the ε at which they were found, or 0 if they never were.
        radii: the trust region: how far a Newton step may move each multiplier's prices. It is flat.
    """

    multipliers: np.ndarray
    by_class: np.ndarray
    offset: float
    smoothing: float = 0.0
    radii: np.ndarray | None = None

    @classmethod
    def of(cls, rules: Rules, multipliers: np.ndarray | None = None, smoothing: float = 0.0) -> "Prices":
        """The prices of some multipliers, cut down to what the rules allow. By default there are none."""
        if multipliers is None:
            lines = rules.n_classes + rules.n_loads
            return cls(np.zeros(rules.bounds.shape), np.zeros((lines, rules.n_clusters)), 0.0, smoothing)
        multipliers = np.ascontiguousarray(
            np.where(np.isfinite(rules.bounds), np.minimum(multipliers, rules.caps), 0.0)
        )
        by_class = np.ascontiguousarray(rules.prices(multipliers))
        return cls(multipliers, by_class, rules.offset(multipliers), smoothing)

    def at(self, smoothing: float, radii: np.ndarray | None = None) -> "Prices":
        return Prices(self.multipliers, self.by_class, self.offset, smoothing, radii)

    def towards(self, other: "Prices", fraction: float) -> "Prices":
        """The point that lies this fraction of the way to another."""
        return Prices(
            self.multipliers + fraction * (other.multipliers - self.multipliers),
            self.by_class + fraction * (other.by_class - self.by_class),
            self.offset + fraction * (other.offset - self.offset),
            self.smoothing,
            self.radii,
        )


@dataclass(frozen=True, slots=True)
class Relaxed:
    """The outcome of a dual ascent.

    Attributes:
        prices: the best prices that a pass has seen.
        sums: that pass's sums.
        gradient: by how much each rule is then exceeded in each cluster. It is flat.
        ahead: one Newton step on from those prices, if that can be trusted.
        predicted_increase: what that step was predicted to add to the smoothed dual.
        converged: whether the estimates can be trusted.
    """

    prices: Prices
    sums: SoftSums
    gradient: np.ndarray
    ahead: Prices
    predicted_increase: float
    converged: bool

    @property
    def soft(self) -> float:
        """The estimated maximum of the smoothed dual."""
        return self.sums.soft - self.prices.offset + self.predicted_increase

    @property
    def bound(self) -> float:
        """The dual at these prices, as far as the pass could tell."""
        return self.sums.hard - self.prices.offset

    @property
    def hard(self) -> float:
        """The estimated cost of the best fractional assignment."""
        return self.bound + self.predicted_increase
