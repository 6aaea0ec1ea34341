"""The moving centres of a descent, with the costs of a sample's rows at them: all of the costs, or shortlists."""

from dataclasses import dataclass

import numpy as np

from equiclust._parameters import Parameters, fraction
from equiclust._run import Run
from equiclust.coresets.sample import Sample
from equiclust.data.rows import ArrayRows, total
from equiclust.geometry.base import Centers, CostOracle
from equiclust.geometry.euclidean import NEAREST_DISTANCE, Euclidean
from equiclust.phases.dual.costs import CostTable
from equiclust.phases.dual.listed import ListedBlock
from equiclust.phases.dual.parameters import ShortlistParameters
from equiclust.phases.dual.shortlists import MovingShortlists
from equiclust.phases.dual.sums import DenseCosts, LoadedCosts


@dataclass(frozen=True)
class WalkParameters(Parameters):
    """How exactly centres and prices follow each other."""

    listed_looseness: float = 0.2  # A pass over shortlists is cheap beside a move, so prices are found more exactly.
    list_tolerance: float = 4.0  # Stale lists may lose this many times what prices may, since new ones take long.
    kept_blur: float = fraction(1e-6)  # Tight clusters keep this much of their soft shares, so that none ends up empty.


class DenseWalk:
    """Holds the cost of every row at every centre. Class t is the sample's rows `starts[t]` to `starts[t + 1]`."""

    # The factor on `Accuracy.increase`.
    looseness = 1.0

    def __init__(
        self,
        oracle: CostOracle,
        sample: Sample,
        starts: np.ndarray,
        centers: Centers,
        run: Run,
        parameters: WalkParameters,
    ) -> None:
        self._oracle, self._parameters, self.unit, self.centers = oracle, parameters, oracle.unit, centers
        rows = (oracle.costs(centers), oracle.unit, sample.weights, starts)
        self.soft_pass = (
            DenseCosts(*rows, keep_shares=True) if sample.loads is None else LoadedCosts(*rows, sample.loads.T)
        )
        self.soft_pass.check = run.check

    def tolerate(self, increase: float, negligible: float) -> None:
        """Say how inexact the next passes may be. Passes over all costs are exact anyway.

        `increase` is the `Accuracy.increase` of the next ascent, and `negligible` a loss for each unit of weight that
        is too small to matter.
        """

    def move(self, over_relaxation: float, smoothing: float, tight: np.ndarray | None) -> np.ndarray | None:
        """Step towards the best centres for the shares of the last pass. Returns the drift in the counts, if known.

        `tight` clusters cost little beside ε, so their shares are a blur that would draw their centres together.
        What a row gives to them all goes to the nearest instead.
        """
        shares = self.soft_pass.shares
        if tight is not None and len(tight) > 1:
            shares, given = shares.copy(), shares[tight].sum(axis=0)
            shares[tight] *= self._parameters.kept_blur
            shares[tight[self.soft_pass.costs[tight].argmin(axis=0)], np.arange(len(given))] = given
            over_relaxation = 1.0
        self.centers = self._oracle.move(self.centers, shares, over_relaxation)
        return self.soft_pass.replace_costs(self._oracle.costs(self.centers), smoothing)


class ListedWalk:
    """Holds the costs of each row at a shortlist of centres, and so nothing of size rows × centres."""

    def __init__(self, table: CostTable, parameters: WalkParameters, lists: ShortlistParameters) -> None:
        assert isinstance(table.space, Euclidean)
        assert isinstance(table.rows, ArrayRows)
        self._space, self._run, self._parameters, self.centers = table.space, table.run, parameters, table.centers
        self.looseness = parameters.listed_looseness
        self.soft_pass = MovingShortlists(table, lists)
        self.unit = float(table.space.costs(table.rows.points[:1], table.centers).max()) or 1.0

    def tolerate(self, increase: float, negligible: float) -> None:
        self.soft_pass.tolerance = self._parameters.list_tolerance * increase
        self.soft_pass.negligible = self._parameters.list_tolerance * negligible

    def _pull(self, block: ListedBlock) -> tuple[np.ndarray, np.ndarray]:
        (rows, labels), weights, costs = block.lists.options(), block.shares.ravel(), block.lists.cost.ravel()
        if self._space.power == 1:
            # A Weiszfeld step.
            spent, mass = np.bincount(labels, weights * costs), np.bincount(labels, weights)
            floors = NEAREST_DISTANCE * spent / np.where(mass > 0, mass, 1) + 1e-12 * self.unit
            weights = weights / np.maximum(costs, floors[labels])
        return self._space.pull(block.points, self.centers, labels, weights, rows)

    def move(self, over_relaxation: float, smoothing: float, tight: np.ndarray | None) -> np.ndarray | None:
        offsets, mass = total(self._run.map(self._pull, self.soft_pass.blocks))
        steps = over_relaxation * offsets / np.where(mass > 0, mass, 1)[:, None]
        self.centers = self._space.distinct(self.centers + steps)
        self.soft_pass.follow(self.centers)
        return None
