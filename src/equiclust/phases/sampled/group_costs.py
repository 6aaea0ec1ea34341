"""Estimates of each class's cost under changing `Factors`, from a sample and so without a pass over the rows."""

from dataclasses import dataclass, field

import numpy as np

from equiclust._parameters import Parameters
from equiclust.coresets.rings import thin
from equiclust.data.rows import Factors
from equiclust.model.solution import Solution
from equiclust.phases.assignment.solver import Solver
from equiclust.phases.base import Settings
from equiclust.phases.dual.sums import DenseCosts
from equiclust.phases.sampled.descent import Depth
from equiclust.phases.sampled.finalists import CenterSearchParameters, finish_plan
from equiclust.phases.sampled.strata import Strata


@dataclass(frozen=True)
class ClassSampling(Parameters):
    """The sample, and the steps on it."""

    costs: int = 2**18  # Its rows × centres. A step then takes a few milliseconds.
    rows_per_cluster: int = 40  # It has at least this many, or centres would fit its noise.
    # The factors change a little at a time, so centres need only a few steps to follow them.
    depth: Depth = Depth(softness=0.01, tolerance=1e-4, steps=3, separate=False)  # noqa: RUF009  (frozen)
    search: CenterSearchParameters = field(default_factory=CenterSearchParameters)


class ClassCosts:
    """One sample that serves any factors. The solver's rows must have some.

    Classes of a high factor get more rows of the sample.
    """

    def __init__(self, solver: Solver, seed: int, parameters: ClassSampling = ClassSampling()) -> None:
        problem, rules, self._parameters = solver.problem, solver.rules, parameters
        self._solver, self._strata = solver, Strata(problem.rows, problem.request.merged, every_class=True)
        k, rows, classes = rules.n_clusters, self._strata.rows, self._strata.classes
        size = max(parameters.costs // k, parameters.rows_per_cluster * k)
        sample = thin(problem.space, rows, classes, rules.total, k, size, seed, solver.run, parameters.search.cells)
        self._sample = sample.take(np.argsort(sample.classes, kind="stable"))

    @staticmethod
    def suits(solver: Solver, settings: Settings, parameters: ClassSampling = ClassSampling()) -> bool:
        """Whether centres move in small steps, all of them are used, and prices are a guide on a sample."""
        clusters = solver.feasible.clusters
        smooth = not solver.problem.space.finite and len(clusters) == solver.rules.n_clusters
        return smooth and not finish_plan(solver, clusters, settings, parameters.search.finalists).sizes_only

    def follow(self, start: Solution, factors: Factors) -> tuple[Solution, np.ndarray]:
        """Centres and prices a few steps on, and each class's cost with them, before its factor."""
        solver, sample, clusters = self._solver, self._sample, self._solver.feasible.clusters
        space = solver.problem.space
        sampled = self._strata.problem(
            space, sample, solver.rules, solver.run, self._parameters.search.descent, factors
        )
        warm = solver.prices_of(start) if start.smoothing else None
        found = sampled.descend(Solution(start.centers, prices=warm), self._parameters.depth)
        costs, moved = space.costs(sample.points, found.centers), Solution(found.centers)
        if found.prices is None or solver.rules.free:
            own = costs.min(axis=0)
        else:
            walk = sampled.walk_from(found.centers, listed=False).soft_pass
            assert isinstance(walk, DenseCosts)
            walk(found.prices.by_class, found.prices.smoothing)
            own = np.einsum("ji,ji->i", walk.shares, costs) / np.maximum(walk.shares.sum(axis=0), 1e-300)
            moved = solver.with_prices(moved, found.prices, clusters)
        by_stratum = np.bincount(sample.classes, own * self._strata.weights(sample), len(self._strata.classes))
        return moved, by_stratum[self._strata.classes]
