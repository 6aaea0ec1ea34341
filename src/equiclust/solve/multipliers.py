"""A multiplier for each group under `WorstGroup`. They are 0 or more and add up to 1.

The greatest of the groups' mean costs is at least their average under any multipliers, and that average is a plain cost
with a factor for each class. The best multipliers make its least value as high as can be.
"""

import numpy as np
from scipy.optimize import linprog

from equiclust.data.rows import Factors
from equiclust.model.problem import Problem
from equiclust.solve.parameters import MultiplierParameters


class ComparedGroups:
    """The groups that a problem compares.

    Attributes:
        weights: each class's weight.
        by_size: the multipliers under which every row counts alike.
        in_means: classes × groups: how much the cost of a unit of weight counts in each group's mean. It is in the
            units of the engine's objective, in which the prices of the other rules are stated.
        hold_every_row: whether every row is in some group.
    """

    def __init__(self, problem: Problem, parameters: MultiplierParameters) -> None:
        assert problem.worst_groups is not None
        self.parameters = parameters
        census, self._members = problem.request.census, problem.worst_groups
        self.weights = census.units.astype(np.float64)
        sizes = self.weights @ self._members
        self.by_size, self.in_means = sizes / sizes.sum(), self._members / (sizes * float(census.unit))
        self._mean = 1 / (self.weights.sum() * float(census.unit))
        self.hold_every_row = bool(self._members[self.weights > 0].any(axis=1).all())

    def factors(self, multipliers: np.ndarray, strict: bool = False) -> Factors:
        """The factor on each class's costs.

        Rows in no group get a small factor, so that they still go to near centres. With `strict` they get 0, which a
        proof of a bound needs.
        """
        factors = self.in_means @ multipliers
        if not strict:
            factors[~self._members.any(axis=1)] = self.parameters.floor * self._mean
        return Factors(factors, float(np.average(factors, weights=self.weights)))

    def means(self, costs: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Each group's mean cost, from each class's cost and placed weight. It is 0 if the whole group is left out."""
        placed = weights @ self._members
        return np.divide(costs @ self._members, placed, out=np.zeros(len(placed)), where=placed > 0)

    def floored(self, multipliers: np.ndarray) -> np.ndarray:
        multipliers = np.maximum(multipliers / multipliers.sum(), self.parameters.floor * self.by_size)
        return multipliers / multipliers.sum()

    def unfloored(self, multipliers: np.ndarray) -> np.ndarray:
        """The multipliers with 0 for the groups that are at their floor."""
        multipliers = np.where(
            multipliers > self.parameters.near_floor * self.parameters.floor * self.by_size, multipliers, 0.0
        )
        return multipliers / multipliers.sum()


class Ascent:
    """Exponentiated gradient steps, with a rate for each group that adapts as in Rprop."""

    def __init__(self, groups: ComparedGroups, multipliers: np.ndarray, rate: float) -> None:
        self._groups, self.multipliers = groups, multipliers
        self._rates, self._excess = np.full(len(multipliers), rate), np.zeros(len(multipliers))

    def step(self, means: np.ndarray) -> np.ndarray:
        """The next multipliers, from the means that the last ones gave."""
        limits = self._groups.parameters
        excess = means / (self.multipliers @ means or 1.0) - 1
        trend, short = excess * self._excess, self._rates * np.abs(excess) < limits.longest_step
        self._rates *= np.where(trend < 0, limits.fall, np.where((trend > 0) & short, limits.rise, 1.0))
        steps = np.clip(self._rates * excess, -limits.longest_step, limits.longest_step)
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
