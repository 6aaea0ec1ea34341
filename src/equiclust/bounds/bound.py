"""The best lower bound that can be proved on the cost of any clustering: which methods to try, and for how long."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import sparse

from equiclust._run import Run
from equiclust.bounds import guided, semidefinite, spectral
from equiclust.bounds.ascent import Ground, ascend
from equiclust.bounds.boxes import Boxes
from equiclust.bounds.clock import stage
from equiclust.bounds.relaxation import TABLE_CELLS, Dual, Relaxation
from equiclust.bounds.sites import Sites
from equiclust.data.rows import ArrayRows
from equiclust.geometry.euclidean import Euclidean
from equiclust.geometry.finite import Finite
from equiclust.geometry.metrics import Named, _on_sphere
from equiclust.problem.problem import Problem
from equiclust.search.finish import Clustering

# Boxes are halved along at most so many axes. With more than the smaller number, other methods may do better.
_MOST_AXES, _FEW_AXES = 8, 6
# Pairs of a row and a site: a pass over the first number takes seconds, and one over the second most of a minute.
_MANY_PAIRS, _MOST_PAIRS = 2**28, 2**32
_AT_LEAST_EUCLIDEAN = ("euclidean", "cityblock", "haversine")


class Prover:
    """Raises `bound` towards `wanted`. A good clustering only guides the search: the bound does not rest on it.

    Attributes:
        bound: no valid clustering costs less, in the engine's units of weight.
        dual: the worths behind the last bound from sites or boxes, if there was one.
    """

    def __init__(self, problem: Problem, found: Clustering, wanted: float, run: Run) -> None:
        self.problem, self.found, self.wanted, self.run = problem, found, wanted, run
        self.bound = 0.0
        self.dual: Dual | None = None
        # The relaxation holds the rows in memory, and their costs at a few centres for each cluster.
        self.in_reach = len(problem.rows) * max(8 * len(found.centers), problem.rows.width) <= 8 * TABLE_CELLS

    @cached_property
    def relaxation(self) -> Relaxation:
        return Relaxation(self.problem, self.run)

    @cached_property
    def _labels(self) -> np.ndarray:
        parts = self.problem.rows.map_labelled(lambda block, own: own, self.found.labels, self.run)
        return np.concatenate(list(parts))[self.relaxation.order]

    @property
    def _open(self) -> bool:
        return self.bound < self.wanted and not self.run.expired()

    def _raise(self, bound: float, method: str) -> None:
        if bound > self.bound * 1.01 or self.bound < self.wanted <= bound:
            self.run.say(f"lower bound {bound * self.problem.request.census.unit:.8g} ({method})")
        self.bound = max(self.bound, bound)

    def _ascend(self, ground: Ground, own: np.ndarray, wanted: float) -> Iterator[tuple[float, Dual]]:
        return ascend(ground, own, wanted) if own.any() else iter(())

    def prove(self) -> float:
        space, centers = self.problem.space, self.found.centers
        with stage(self.run, np.inf):
            if not self._open:
                return self.bound
            if not isinstance(space, Finite):
                self._anywhere(centers)
            elif self.in_reach:
                self._at_sites(space, centers)
        return self.bound

    def _at_sites(self, space: Finite, centers: np.ndarray) -> None:
        points = self.relaxation.points
        many = space.n_sites * len(self.relaxation) > _MANY_PAIRS
        if (many and self._without_sites(space, centers)) or not self._open:
            return
        own = space.own_costs(points, centers, self._labels)
        for bound, dual in self._ascend(Sites(self.relaxation, space, centers), own, self.wanted):
            self.dual = dual
            self._raise(bound, "prices at every site")

    def _without_sites(self, space: Finite, centers: np.ndarray) -> bool:
        """Centres anywhere in a Euclidean space that shortens distances cost no more, and need no pass over pairs.

        Returns whether that is as much as can be hoped for.
        """
        metric = space.metric
        if not isinstance(metric, Named) or metric.options or metric.name not in _AT_LEAST_EUCLIDEAN:
            return False
        placed = _on_sphere if metric.name == "haversine" else lambda points: points
        relaxation, anchors = self.relaxation, _dense(placed(space.sites[centers]))
        blocks = list(self.problem.rows.map(lambda block: block, self.run))
        rows = ArrayRows(
            placed(space.join([block.points for block in blocks])),
            np.concatenate([block.classes for block in blocks]),
            np.concatenate([block.full_weights for block in blocks]),
        )
        problem = replace(self.problem, space=Euclidean(space.power), rows=rows)
        tight = metric.name != "cityblock" and anchors.shape[1] <= _FEW_AXES
        hopeless = space.n_sites * len(relaxation) > _MOST_PAIRS
        with stage(self.run, (1.0 if tight or hopeless else 0.25) * self.run.remaining):
            self.bound = Prover(problem, replace(self.found, centers=anchors), self.wanted, self.run).prove()
        return tight or hopeless

    def _anywhere(self, centers: np.ndarray) -> None:
        (k, d), means, spectrum = centers.shape, self.problem.space.power == 2, None
        if d <= spectral.MOST_FEATURES and (means or d > _MOST_AXES):
            spectrum = spectral.Spectrum(self.problem.rows, self.run)
            self._raise(spectrum.beyond(k - 1) * means, "spectral")
        if not self.in_reach or not self._open:
            return
        points, n = self.relaxation.points, len(self.relaxation)
        if d > _FEW_AXES and means and 1 < n <= semidefinite.MOST_ROWS:
            with stage(self.run, 0.6 * self.run.remaining):
                squared = Named("euclidean", points).between(points, points) ** 2
                for bound in semidefinite.semidefinite_bounds(self.relaxation, squared, self.found.cost):
                    self._raise(bound, "semidefinite")
                    if not self._open:
                        return
        if d > _FEW_AXES:
            with stage(self.run, (0.5 if spectrum or d <= _MOST_AXES else 1.0) * self.run.remaining):
                self._by_medoids(centers)
        if d <= _MOST_AXES:
            self._in_boxes(_dense(points), centers)
        elif spectrum is not None:
            # A projection shortens every distance. Squares add up, so the other axes keep their spectral bound.
            axes, mean = spectrum.axes[:, :_FEW_AXES] * (1 - 1e-9), spectrum.mean
            projected = points @ axes - mean @ axes if sparse.issparse(points) else (points - mean) @ axes
            rounded = spectrum.scatter.sum() / self.relaxation.total + mean @ mean * sparse.issparse(points)
            elsewhere = spectrum.beyond(_FEW_AXES + k - 1) * means
            self._in_boxes(projected, (centers - mean) @ axes, elsewhere, 1e-15 * d * abs(rounded) ** 0.5)

    def _in_boxes(self, points: np.ndarray, centers: np.ndarray, elsewhere: float = 0.0, moved: float = 0.0) -> None:
        """`elsewhere` is a bound for the axes left out; `moved` is how far rounding has moved the rows (RMS)."""
        power, origin = self.problem.space.power, np.median(points, axis=0)
        points, centers = points - origin, centers - origin
        own = Euclidean(power).own_costs(points, centers, self._labels)
        if not self._open or self.relaxation.weights @ own + elsewhere <= self.bound:
            return
        error = (moved + 1e-15 * float(np.linalg.norm(np.abs(points).max(axis=0)))) * self.relaxation.total ** (
            1 / power
        )
        ground = Boxes(self.relaxation, points, power, centers)
        if len(points) > 3 * guided.SAMPLE:
            ground = guided.GuidedBoxes(self.relaxation, points, power, centers, own)
            own = own[ground.rows]
        for bound, dual in self._ascend(ground, own, self.wanted - elsewhere):
            self.dual = dual if len(own) == len(points) else None
            self._raise(max(bound ** (1 / power) - error, 0) ** power + elsewhere, "prices in boxes")

    def _by_medoids(self, centers: np.ndarray) -> None:
        """Some row of each cluster serves it for at most twice what its best centre does."""
        relaxation, power = self.relaxation, self.problem.space.power
        points = relaxation.points
        if not self._open or not len(centers) <= len(relaxation) <= _MOST_PAIRS**0.5:
            return
        space = Finite(Named("euclidean", points), points, power, False)
        medoids = space.distinct(Euclidean(2).costs(points, centers).argmin(axis=1))
        own = space.own_costs(points, medoids, self._labels)
        if relaxation.weights @ own / 2 > self.bound:
            for bound, _ in self._ascend(Sites(relaxation, space, medoids), own, 2 * self.wanted):
                self._raise(bound / 2, "half the bound for centres on rows")


def _dense(points: np.ndarray) -> np.ndarray:
    return Euclidean(1).centers_at(points, np.arange(points.shape[0]))
