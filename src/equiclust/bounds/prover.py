"""The best lower bound that can be proved on the cost of any clustering: which methods to try, and for how long."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from equiclust._run import Run
from equiclust.bounds.clock import TimedRows, require_time, stage
from equiclust.bounds.lagrangian import guided
from equiclust.bounds.lagrangian.ascent import Domain, ascend
from equiclust.bounds.lagrangian.boxes import Boxes
from equiclust.bounds.lagrangian.pricing import N_AXES
from equiclust.bounds.lagrangian.relaxation import TABLE_COSTS, Relaxation, RowPrices
from equiclust.bounds.lagrangian.sites import SiteDomain
from equiclust.bounds.semidefinite import admm, spectral
from equiclust.bounds.semidefinite.compressed import compressed_program
from equiclust.bounds.semidefinite.folds import Folds
from equiclust.bounds.summary import cell_means, partition_of, summarised
from equiclust.coresets.distortion import cost_range, is_metric, measurable
from equiclust.coresets.rings import nearest_anchor
from equiclust.geometry.base import Centers
from equiclust.geometry.euclidean import Euclidean
from equiclust.geometry.finite import Finite
from equiclust.geometry.metrics import Named, _on_sphere
from equiclust.model.problem import Problem


@dataclass(frozen=True)
class Reach:
    """The sizes at which each method stops paying, within the default half a minute.

    Attributes:
        few_axes, most_axes: boxes grow exponentially with the axes. Up to the first number nothing else does better.
            Beyond the second they are used only on that many principal axes.
        many_rows: beyond this, boxes are too slow to halve to the end, and the rows are summarised first.
        cells, cells_at_sites: the size of that summary. At sites, every cell meets every site.
        many_pairs, most_pairs: of a row and a site. A pass over the first takes seconds, and over the second a minute.
        held_values, held_centers: a relaxation holds the rows' values, and their costs at a few centres a cluster.
    """

    few_axes: int = 6
    most_axes: int = N_AXES
    many_rows: int = 2**17
    cells: int = 2**15
    cells_at_sites: int = 2**12
    many_pairs: int = 2**28
    most_pairs: int = 2**32
    held_values: int = 8 * TABLE_COSTS
    held_centers: int = 8


REACH = Reach()
# The parts of the remaining time for a method that is the likeliest to give the best bound, for one that might, and
# for one that only stands in if those fail.
_LIKELIEST, _LIKELY, _FALLBACK = 0.9, 0.5, 0.15
# A semidefinite program on its own goes on until its bound moves by less than this part of the cost.
_SEMIDEFINITE_TOLERANCE = 1e-4
# A bound may exceed a known cost by this part of it, which rounding can take off that cost.
_COST_ROUNDING = 1e-7
_AT_LEAST_EUCLIDEAN = ("euclidean", "cityblock", "haversine")

# A method, and its part of the time that remains when its turn comes.
Step = tuple[Callable[[], None], float]


@dataclass(frozen=True, eq=False)
class Guide:
    """A good clustering, which only guides the search. Without labels, each row has its nearest centre."""

    centers: Centers
    cost: float
    labels: Any = None


def require_below(bound: float, cost: float) -> None:
    """A bound above the cost of valid labels is a false proof, which must not pass for a perfect one."""
    if bound > cost * (1 + _COST_ROUNDING):
        raise RuntimeError(
            f"The lower bound {bound!r} exceeds {cost!r}, the cost of valid labels, so it is not returned. "
            "This is a fault in equiclust: please report it."
        )


class Prover:
    """Raises `bound` towards `wanted`. It drops the rules on particular rows and frees fixed centres, which is safe.

    Args:
        of_cells: the rows stand for cells, whose weight may be divided. Only the Lagrangian bounds allow for that.

    Attributes:
        bound: no valid clustering costs less, in the engine's units of weight.
        prices: the row prices behind the last bound from sites or boxes, if there was one.
        in_reach: whether the relaxation fits in memory.
    """

    def __init__(self, problem: Problem, guide: Guide, wanted: float, run: Run, of_cells: bool = False) -> None:
        self.guide, self.wanted, self.run = guide, wanted, run
        self._problem = replace(problem, rows=TimedRows(problem.rows))
        self._of_cells, self._k, self._power = of_cells, problem.request.n_clusters, problem.space.power
        self.bound = 0.0
        self.prices: RowPrices | None = None
        n_rows = len(problem.rows)
        self.in_reach = n_rows * max(REACH.held_centers * self._k, problem.rows.width) <= REACH.held_values
        self._many_rows = not of_cells and (n_rows > REACH.many_rows or not self.in_reach)

    def prove(self) -> float:
        space = self._problem.space
        for method, share in self._plan_at_sites(space) if isinstance(space, Finite) else self._plan_anywhere():
            if self.bound >= self.wanted or self.run.expired():
                break
            with stage(self.run, share * self.run.remaining):
                method()
        return self.bound

    def _plan_anywhere(self) -> list[Step]:
        d, means, n = self.guide.centers.shape[1], self._power == 2, len(self._problem.rows)
        wide, has_axes = d > REACH.most_axes, d <= spectral.MOST_FEATURES
        low_rank = self._k <= admm.MOST_CLUSTERS and not self._of_cells
        plan: list[Step] = []
        if means and has_axes and not self._of_cells:
            plan.append((self._spectral, 1.0))
            if low_rank and (self._many_rows or (d > REACH.few_axes and n > admm.MOST_ROWS)):
                plan.append((self._compressed, _LIKELY if self._many_rows else _FALLBACK))
        if self.in_reach and d > REACH.few_axes and low_rank:
            if n <= admm.MOST_ROWS:
                plan.append((self._semidefinite, _LIKELY))
            elif wide:
                plan.append((self._in_folds, _LIKELIEST))
        if self._many_rows and has_axes and not (means and wide):
            plan.append((self._on_cell_means, _LIKELY if self.in_reach else 1.0))
        if self.in_reach and wide:
            plan.append((self._on_rows, _LIKELY if has_axes else 1.0))
        if self.in_reach and has_axes:
            plan.append((self._in_boxes, 1.0))
        return plan

    def _plan_at_sites(self, space: Finite) -> list[Step]:
        pairs, metric = space.n_sites * len(self._problem.rows), space.metric
        passable = self.in_reach and pairs <= REACH.most_pairs
        if self._of_cells:
            return [(self._at_sites if pairs <= REACH.many_pairs else self._on_rows, 1.0)]
        if self.in_reach and pairs <= REACH.many_pairs:
            return [(self._at_sites, 1.0)]
        plan: list[Step] = []
        few_sites = space.n_sites * REACH.cells_at_sites <= REACH.many_pairs and not space.on_rows
        if not few_sites and isinstance(metric, Named) and metric.name in _AT_LEAST_EUCLIDEAN and not metric.options:
            if not passable or (metric.name != "cityblock" and space.sites.shape[1] <= REACH.few_axes):
                return [(self._without_sites, 1.0)]
            plan.append((self._without_sites, _FALLBACK))
        elif measurable(space):
            plan.append((self._on_cells, _FALLBACK if passable else 1.0))
        return [*plan, (self._at_sites, 1.0)] if self.in_reach else plan

    @cached_property
    def relaxation(self) -> Relaxation:
        return Relaxation(self._problem, self.run)

    @cached_property
    def _labels(self) -> np.ndarray:
        """The guide's, for the relaxation's rows."""
        if self.guide.labels is None:
            return nearest_anchor(self._problem.space, self.relaxation.points, self.guide.centers)[0].astype(np.int32)
        found = self._problem.rows.map_labelled(lambda block, own: own, self.guide.labels, self.run)
        return np.concatenate(list(found))[self.relaxation.order]

    @cached_property
    def _own_costs(self) -> np.ndarray:
        return self._problem.space.own_costs(self.relaxation.points, self.guide.centers, self._labels)

    @cached_property
    def _spectrum(self) -> spectral.Spectrum:
        return spectral.Spectrum(self._problem.rows, self.run)

    def _raise(self, bound: float, method: str) -> None:
        notable = bound > 1.01 * self.bound or self.bound < self.wanted <= bound
        if notable and not self._of_cells:
            self.run.say(f"lower bound {bound * self._problem.request.census.unit:.8g} ({method})")
        self.bound = max(self.bound, bound)

    def _spectral(self) -> None:
        self._raise(self._spectrum.beyond(self._k - 1), "spectral")

    def _semidefinite(self) -> None:
        rows, run = self.relaxation, self.run
        if len(rows) > self._k:
            program = admm.SemidefiniteProgram.of_rows(
                rows.points, rows.weights, self._power, self._k, self.guide.cost, run, admm.RowRules(rows)
            )
            self._raise(program.solve(_SEMIDEFINITE_TOLERANCE, run.remaining, run, self.wanted), "semidefinite")

    def _in_folds(self) -> None:
        rows = self.relaxation
        if len(rows) <= self._k:
            return
        folds = Folds(rows.points, rows.weights, self._own_costs, self._power, self._k, self.run)
        for size in folds.sizes(self.wanted / self.guide.cost):
            if self.bound < self.wanted:
                self._raise(folds.bound(size), f"semidefinite, in folds of {size:,} rows")

    def _compressed(self) -> None:
        size = admm.MOST_ROWS if self._many_rows else admm.MOST_ROWS // 4
        partition = partition_of(self._problem, size, False, self.run)
        if partition.cells.tree is None or len(partition) <= self._k:
            return
        weights, offsets = cell_means(partition, self._spectrum.mean, self.run)
        program = compressed_program(
            weights[weights > 0], offsets[weights > 0], self._spectrum, self._k, self.guide.cost
        )
        bound = program.solve(10 * _SEMIDEFINITE_TOLERANCE, self.run.remaining, self.run, self.wanted)
        self._raise(bound, "semidefinite, on cells")

    def _on_cells(self) -> None:
        self._through_summary(summarised(self._problem, REACH.cells_at_sites, None, self.run), self.guide.centers)

    def _on_cell_means(self) -> None:
        problem, centers, moved = self._problem, self.guide.centers, 0.0
        if centers.shape[1] > REACH.most_axes:
            placed = partial(self._spectrum.project, n_axes=REACH.few_axes)
            problem = replace(problem, rows=TimedRows(problem.rows, placed, REACH.few_axes))
            centers, moved = placed(centers), self._spectrum.projection_error
        self._through_summary(summarised(problem, REACH.cells, np.median(centers, axis=0), self.run), centers, moved)

    def _through_summary(self, summary: tuple[Problem, float] | None, centers: Centers, moved: float = 0.0) -> None:
        if summary is None:
            return
        problem, distortion = summary
        wanted = cost_range(self.wanted, distortion, self._power)[1]
        bound = Prover(problem, Guide(centers, self.guide.cost), wanted, self.run, of_cells=True).prove()
        bound = cost_range(bound, distortion * (1 + _COST_ROUNDING), self._power)[0]
        self._raise(self._less_rounding(bound, moved), "prices on a summary, less its distortion")

    def _less_rounding(self, bound: float, moved: float) -> float:
        """What a bound proves once rounding has moved the rows this far, as a root mean square."""
        return cost_range(bound, moved**self._power * self._problem.request.rules.total, self._power)[0]

    def _at_sites(self) -> None:
        assert isinstance(self._problem.space, Finite)
        sites = SiteDomain(self.relaxation, self._problem.space, self.guide.centers)
        for bound, prices in ascend(sites, self._own_costs, self.wanted):
            self.prices = prices
            self._raise(bound, "prices at every site")

    def _without_sites(self) -> None:
        """Centres anywhere in a Euclidean space that shortens distances cost no more, and need no pass over pairs."""
        space, rows = self._problem.space, self._problem.rows
        assert isinstance(space, Finite) and isinstance(space.metric, Named)
        anywhere, anchors, moved = Euclidean(self._power), space.sites[self.guide.centers], 0.0
        if space.metric.name == "haversine":
            rows, anchors, moved = TimedRows(rows, _on_sphere, 3), _on_sphere(anchors), 1e-15
        guide = replace(self.guide, centers=anywhere.centers_at(anchors, self.guide.centers))
        prover = Prover(replace(self._problem, space=anywhere, rows=rows), guide, self.wanted, self.run)
        self.bound = max(self.bound, self._less_rounding(prover.prove(), moved))

    def _in_boxes(self) -> None:
        """On many features, a projection shortens every distance. Squares add up, so other axes keep their bound."""
        points, centers, elsewhere, moved = self.relaxation.points, self.guide.centers, 0.0, 0.0
        if centers.shape[1] > REACH.most_axes:
            points, centers = (self._spectrum.project(each, REACH.few_axes) for each in (points, centers))
            moved = self._spectrum.projection_error
            elsewhere = self._spectrum.beyond(REACH.few_axes + self._k - 1) if self._power == 2 else 0.0
        space = Euclidean(self._power)
        points = space.centers_at(points, self.relaxation.order)
        origin = np.median(points, axis=0)
        points, centers = points - origin, centers - origin
        moved += 1e-15 * float(np.linalg.norm(np.abs(points).max(axis=0)))
        own = space.own_costs(points, centers, self._labels)
        if self.relaxation.weights @ own + elsewhere <= self.bound:
            return
        require_time(self.run)
        domain: Domain = Boxes(self.relaxation, points, self._power, centers)
        if len(points) > guided.FEWEST_ROWS:
            domain = guided.GuidedBoxes(self.relaxation, points, self._power, centers, own)
            own = own[domain.rows]
        for bound, prices in ascend(domain, own, self.wanted - elsewhere):
            self.prices = prices if len(own) == len(points) else None
            self._raise(self._less_rounding(bound, moved) + elsewhere, "prices in boxes")

    def _on_rows(self) -> None:
        """Some row of a cluster serves it for at most twice what any centre does, or 4 times for a metric's squares."""
        relaxation, space = self.relaxation, self._problem.space
        points = relaxation.points
        if not self._k <= len(relaxation) <= REACH.most_pairs**0.5 or not is_metric(space):
            return
        metric = space.metric if isinstance(space, Finite) else Named("euclidean", points)
        factor = 2**self._power if space.finite else 2
        on_rows = Finite(metric, points, self._power, False)
        medoids = np.empty(self._k, np.int64)
        for cluster, center in enumerate(self.guide.centers):
            require_time(self.run)
            medoids[cluster] = space.costs(points, center[None]).argmin()
        own = on_rows.own_costs(points, medoids, self._labels)
        if relaxation.weights @ own / factor > self.bound:
            sites = SiteDomain(relaxation, on_rows, on_rows.distinct(medoids), distinct=not self._of_cells)
            for bound, _ in ascend(sites, own, factor * self.wanted):
                self._raise(bound / factor, "a part of the bound for centres on rows")
