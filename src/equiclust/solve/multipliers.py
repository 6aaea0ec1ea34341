"""A multiplier for each group under `WorstGroup`. They are 0 or more and add up to 1.

The greatest of the groups' mean costs is at least their average under any multipliers, and that average is a plain cost
with a factor for each class. The best multipliers make its least value as high as can be.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import linprog

from equiclust._parameters import Parameters, fraction
from equiclust.data.rows import Factors
from equiclust.model.problem import Problem


@dataclass(frozen=True)
class Reweighing(Parameters):
    """How the multipliers move. A step adds to each one's logarithm its rate × its group's relative excess."""

    # A multiplier keeps this part of its group's share of the weight, so that the total cost decides among equals.
    floor: float = fraction(2e-3)
    first_rate: float = 8.0  # A group's mean cost falls by a few per cent when its multiplier doubles.
    small_cluster_rate: float = 1.5  # Centres of a few rows follow a multiplier much more closely.
    rise: float = 1.7  # A rate rises by this factor while the excess keeps its sign,
    fall: float = fraction(0.4)  # and falls by this one when the sign changes.
    longest_step: float = 1.2  # With longer steps, centres lose the groups that they are about to need again.
    center_steps: int = 100  # The most steps for the centres of fixed labels, which read only a table of sums.
    center_tolerance: float = fraction(1e-5)  # They end when the worst mean is this near the average.
    most_sums: int = 2**20  # The most classes × clusters × features in that table.


REWEIGHING = Reweighing()


class Groups:
    """The groups that a problem compares.

    Attributes:
        weights: those of the classes.
        by_size: the multipliers under which every row counts alike.
        shares: classes × groups, what the cost of a unit of weight counts for in each mean. It is in the units of the
            engine's objective, in which the prices of the other rules are stated.
        cover: whether every row is in a group.
    """

    def __init__(self, problem: Problem) -> None:
        assert problem.worst_groups is not None
        census, self._members = problem.request.census, problem.worst_groups
        self.weights = census.units.astype(np.float64)
        sizes = self.weights @ self._members
        self.by_size, self.shares = sizes / sizes.sum(), self._members / (sizes * float(census.unit))
        self._mean = 1 / (self.weights.sum() * float(census.unit))
        self.cover = bool(self._members[self.weights > 0].any(axis=1).all())

    def factors(self, multipliers: np.ndarray, strict: bool = False) -> Factors:
        """Rows in no group count for a little, unless the factors are `strict`. Only then is a bound a true one."""
        factors = self.shares @ multipliers
        if not strict:
            factors[~self._members.any(axis=1)] = REWEIGHING.floor * self._mean
        return Factors(factors, float(np.average(factors, weights=self.weights)))

    def means(self, costs: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """From each class's cost and weight in the clusters. A group that is wholly left out has the mean 0."""
        placed = weights @ self._members
        return np.divide(costs @ self._members, placed, out=np.zeros(len(placed)), where=placed > 0)

    def floored(self, multipliers: np.ndarray) -> np.ndarray:
        multipliers = np.maximum(multipliers / multipliers.sum(), REWEIGHING.floor * self.by_size)
        return multipliers / multipliers.sum()

    def unfloored(self, multipliers: np.ndarray) -> np.ndarray:
        """With 0 for the groups that are at their floor."""
        multipliers = np.where(multipliers > 1.5 * REWEIGHING.floor * self.by_size, multipliers, 0.0)
        return multipliers / multipliers.sum()


class Ascent:
    """Exponentiated gradient steps, with a rate for each group that adapts as in Rprop."""

    def __init__(self, groups: Groups, multipliers: np.ndarray, rate: float = REWEIGHING.first_rate) -> None:
        self._groups, self.multipliers = groups, multipliers
        self._rates, self._excess = np.full(len(multipliers), rate), np.zeros(len(multipliers))

    def step(self, means: np.ndarray) -> np.ndarray:
        """The next multipliers, from the means that the last ones gave."""
        excess = means / (self.multipliers @ means or 1.0) - 1
        trend, short = excess * self._excess, self._rates * np.abs(excess) < REWEIGHING.longest_step
        self._rates *= np.where(trend < 0, REWEIGHING.fall, np.where((trend > 0) & short, REWEIGHING.rise, 1.0))
        steps = np.clip(self._rates * excess, -REWEIGHING.longest_step, REWEIGHING.longest_step)
        self.multipliers, self._excess = self._groups.floored(self.multipliers * np.exp(steps)), excess
        return self.multipliers


def hardest(values: np.ndarray) -> np.ndarray:
    """The multipliers under which the best of some solutions is worst (Kelley). `values` is solutions × groups."""
    count, scaled = values.shape[1], values / (values.max(axis=1).min() or 1.0)
    found = linprog(
        np.r_[np.zeros(count), -1],
        np.column_stack([-scaled, np.ones(len(values))]),
        np.zeros(len(values)),
        np.r_[np.ones(count), 0][None],
        [1],
    )
    return np.maximum(found.x[:-1], 0) if found.success else np.full(count, 1 / count)
