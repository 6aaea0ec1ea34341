"""Centres on their way down, with the costs of a sample's rows at them: all of the costs, or shortlists."""

import numpy as np

from equiclust._run import Run
from equiclust.assignment.dual.costs import CostTable
from equiclust.assignment.dual.shortlists import Shortlists
from equiclust.assignment.dual.sums import DenseCosts, LoadedCosts
from equiclust.coresets.sample import Sample, take_points
from equiclust.data.rows import ArrayRows, Sweep, even_slices
from equiclust.geometry.base import Centers, CostOracle, Space

# Values of rows that are gathered at a time, which keeps the copies in the cache.
_GATHERED = 2**18


class DenseWalk:
    """Holds the cost of every row at every centre. Class t is the sample's rows `starts[t]` to `starts[t + 1]`."""

    crowded = False

    def __init__(self, oracle: CostOracle, sample: Sample, starts: np.ndarray, centers: Centers) -> None:
        self._oracle, self.unit, self.centers = oracle, oracle.unit, centers
        rows = (oracle.costs(centers), oracle.unit, sample.weights, starts)
        self.soft_pass = (
            DenseCosts(*rows, keep_shares=True) if sample.loads is None else LoadedCosts(*rows, sample.loads.T)
        )

    def move(self, over_relaxation: float, smoothing: float) -> np.ndarray | None:
        """Step towards the best centres for the shares of the last pass. Returns the drift in the counts, if known."""
        self.centers = self._oracle.move(self.centers, self.soft_pass.shares, over_relaxation)
        return self.soft_pass.replace_costs(self._oracle.costs(self.centers), smoothing)


class ListedWalk:
    """The same with shortlists, so that nothing of size rows × centres is held."""

    def __init__(self, space: Space, sample: Sample, n_classes: int, centers: Centers, run: Run) -> None:
        self._space, self._run, self.centers = space, run, centers
        self._rows = ArrayRows(sample.points, sample.classes, sample.weights.astype(np.float64), sample.loads)
        self._classes = np.arange(n_classes, dtype=np.int32)
        self.soft_pass = Shortlists(self._table())
        self.unit = float(space.costs(sample.points[:1], centers).max()) or 1.0

    @property
    def crowded(self) -> bool:
        return self.soft_pass.crowded

    def _table(self) -> CostTable:
        return CostTable(self._space, self._rows, self._classes, self.centers, self._run)

    def _sweep(self, rows: np.ndarray, weights: np.ndarray, labels: np.ndarray) -> Sweep:
        """Rows that may repeat, gathered a few at a time."""
        points, spans = self._rows.points, even_slices(len(rows), int(len(rows) * self._rows.width) // _GATHERED + 1)
        return lambda function: self._run.map(
            lambda at: function(take_points(points, rows[at]), weights[at], labels[at]), spans
        )

    def move(self, over_relaxation: float, smoothing: float) -> np.ndarray | None:
        rows, shares, labels = self.soft_pass.options()
        given = np.flatnonzero(shares > 0)
        best = self._space.recenter(self._sweep(rows[given], shares[given], labels[given]), self.centers)
        self.centers = centers = self.centers + over_relaxation * (best - self.centers)
        costs = self._sweep(rows, shares, labels)(lambda points, _, own: self._space.own_costs(points, centers, own))
        self.soft_pass.follow(self._table(), np.concatenate(list(costs)))
        return None
