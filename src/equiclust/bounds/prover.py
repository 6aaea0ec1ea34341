"""The best lower bound that can be proved on the objective of any clustering, by the methods of the plan."""

from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from equiclust._run import Run
from equiclust.bounds import plan
from equiclust.bounds.clock import TimedRows, require_time, stage
from equiclust.bounds.lagrangian.ascent import Domain, Start, ascend
from equiclust.bounds.lagrangian.boxes import Boxes
from equiclust.bounds.lagrangian.guided import GuidedBoxes
from equiclust.bounds.lagrangian.relaxation import Relaxation, RowPrices
from equiclust.bounds.lagrangian.sites import RowDomain, SiteDomain
from equiclust.bounds.objective import Objective, objectives_of
from equiclust.bounds.parameters import DEFAULT_BOUNDS, BoundParameters
from equiclust.bounds.plan import Method
from equiclust.bounds.semidefinite.compressed import compressed_program
from equiclust.bounds.semidefinite.folds import Folds
from equiclust.bounds.semidefinite.of_rows import constrained_program
from equiclust.bounds.semidefinite.spectral import Spectrum
from equiclust.bounds.summary import cell_means, partition_of, summarised
from equiclust.coresets.distortion import cost_range, is_metric
from equiclust.coresets.rings import nearest_anchor
from equiclust.geometry.base import Centers
from equiclust.geometry.euclidean import Euclidean
from equiclust.geometry.finite import Finite
from equiclust.geometry.metrics import Named, _on_sphere
from equiclust.model.problem import Problem
from equiclust.model.solution import Score, Solution

# A bound may exceed a known cost by this part of it, which rounding can take off that cost.
_COST_ROUNDING = 1e-7


def require_below(bound: float, objective: float) -> None:
    """A bound above the objective of valid labels is a false proof, which must not pass for a perfect one."""
    if bound > objective * (1 + _COST_ROUNDING):
        raise RuntimeError(
            f"The lower bound {bound!r} exceeds {objective!r}, the cost of valid labels, so it is not returned. "
            "This is a fault in equiclust: please report it."
        )


class Prover:
    """Raises a lower bound towards `wanted`. A rule that a method cannot use is dropped, which keeps its bound true.

    The bound holds for all valid clusterings that are no worse than the guide at the earlier levels of the score.

    Args:
        guide: a good valid clustering. Without labels, each row has its nearest centre.
        objective: what to bound, if that was already worked out for this problem or for one that it relaxes.
        of_cells: the rows stand for cells, whose weight may be divided.
        any_number: bound every number of clusters, if centres have opening costs and no rule depends on the number.

    Attributes:
        prices: the row prices behind the last bound from sites or boxes, if there was one.
    """

    def __init__(
        self,
        problem: Problem,
        guide: Solution,
        wanted: float,
        run: Run,
        objective: Objective | None = None,
        of_cells: bool = False,
        any_number: bool = False,
        parameters: BoundParameters = DEFAULT_BOUNDS,
    ) -> None:
        self.parameters, self._limits = parameters, parameters.limits
        self._other_objectives: list[Objective] = []
        if objective is None:
            problem = problem if guide.score.left_out or guide.score.breach else problem.hardened()
            objective, *self._other_objectives = objectives_of(problem, guide, any_number, run, parameters.weighting)
        self.guide, self.run, self._objective, self._of_cells = guide, run, objective, of_cells
        self._problem = replace(problem, rows=TimedRows(problem.rows))
        self._k, self._power = problem.request.n_clusters, problem.space.power
        # From here on, all figures are those of `objective`.
        self._wanted, self._cost = wanted / objective.scale, guide.objective / objective.scale
        all_used = not problem.request.allow_empty and objective.most_clusters is None
        n_used = self._k if all_used else int(objective.outside is None)
        self._bound = self._least_opening = objective.least_opening(n_used)
        self.prices: RowPrices | None = None

    def prove(self) -> float:
        """The bound, in the units of a `Score`."""
        run, guide, wanted = self.run, self.guide, self._wanted * self._objective.scale
        first_share = self.parameters.weighting.first_share
        with stage(run, (first_share if self._other_objectives else 1) * run.remaining):
            self._follow_plan()
        bound = self._bound * self._objective.scale
        for other in self._other_objectives:
            if bound < min(wanted, guide.objective - other.shortfall):
                with stage(run, (1 if other is self._other_objectives[-1] else first_share) * run.remaining):
                    prover = Prover(self._problem, guide, wanted, run, other, parameters=self.parameters)
                    bound = max(bound, prover.prove())
        return bound

    def _follow_plan(self) -> None:
        methods = {
            Method.SPECTRAL: self._spectral,
            Method.SEMIDEFINITE: self._semidefinite,
            Method.SEMIDEFINITE_IN_FOLDS: self._in_folds,
            Method.SEMIDEFINITE_ON_CELLS: self._compressed,
            Method.PRICES_AT_SITES: self._at_sites,
            Method.PRICES_IN_BOXES: self._in_boxes,
            Method.PRICES_ON_CELLS: self._on_cells,
            Method.PRICES_ON_CELL_MEANS: self._on_cell_means,
            Method.CENTERS_ON_ROWS: self._on_rows,
            Method.CENTERS_ANYWHERE: self._without_sites,
        }
        n_features = self.guide.centers.shape[-1]
        for method, share in plan.plan_of(self._problem, self._objective, n_features, self._of_cells, self.parameters):
            if self._bound >= self._wanted or self.run.expired():
                break
            with stage(self.run, share * self.run.remaining):
                methods[method]()

    @cached_property
    def relaxation(self) -> Relaxation:
        return Relaxation(self._problem, self.run, self.parameters, self._objective, self.guide.centers)

    @cached_property
    def _in_passes(self) -> Problem:
        """The problem for the methods that read the rows where they lie. They see no relations."""
        problem, factors = self._problem.on_sums(), self._objective.factors
        if factors is None:
            return problem
        return replace(problem.changed(constraints=(), allow_empty=True), rows=TimedRows(problem.rows, factors=factors))

    @cached_property
    def _labels(self) -> np.ndarray:
        """The guide's labels, in the order of the relaxation's rows."""
        if self.guide.labels is None:
            return nearest_anchor(self._problem.space, self.relaxation.points, self.guide.centers)[0].astype(np.int32)
        found = self._problem.rows.map_labelled(lambda block, own: own, self.guide.labels, self.run)
        return np.concatenate(list(found))[self.relaxation.order]

    def _start(self, own_costs: np.ndarray) -> Start:
        """The ascent's start, from each row's cost at the centre of its `_placed_labels`."""
        rows, opening, outside = self.relaxation, self._objective.opening, self._objective.outside
        placed, labels = self._labels >= 0, self._placed_labels
        if outside is not None:
            # No row pays more than it would to be left out: its price, or the cost of the last row that has room there.
            dearest_first = np.lexsort((-own_costs, placed))
            kept = dearest_first[np.cumsum(rows.weights[dearest_first]) > outside.most]
            most = max(own_costs[kept].max(initial=0.0), outside.price)
            own_costs = np.where(placed, np.minimum(own_costs, most), most)
        by_cluster = opening[self.guide.centers] if len(opening) > 1 else np.full(self._k, opening[0])
        weights = np.where(placed, np.bincount(labels, rows.weights)[labels], rows.total)
        return Start(rows.pairs.averaged(own_costs), weights, by_cluster[labels])

    @cached_property
    def _placed_labels(self) -> np.ndarray:
        """The same, with the rows that are left out in cluster 0."""
        return np.maximum(self._labels, 0)

    @cached_property
    def _own_costs(self) -> np.ndarray:
        return self._problem.space.own_costs(self.relaxation.points, self.guide.centers, self._placed_labels)

    @cached_property
    def _spectrum(self) -> Spectrum:
        return Spectrum(self._in_passes.rows, self.run)

    def _raise(self, bound: float, method: str) -> None:
        notable = bound > 1.01 * self._bound or self._bound < self._wanted <= bound
        if notable and not self._of_cells:
            self.run.say(f"lower bound {bound * self._objective.scale * self._problem.objective_unit:.8g} ({method})")
        self._bound = max(self._bound, bound)

    def _raise_distances(self, bound: float, method: str) -> None:
        """Take up a bound that leaves the prices out, with the least opening costs added."""
        self._raise(bound + self._least_opening, method)

    @property
    def _distances(self) -> tuple[float, float]:
        """For a bound that leaves the prices out: what it cannot exceed, and what it should reach."""
        return max(self._cost - self._least_opening, _COST_ROUNDING * self._cost), self._wanted - self._least_opening

    def _spectral(self) -> None:
        self._raise_distances(self._spectrum.beyond(self._k - 1), "spectral")

    def _semidefinite(self) -> None:
        rows, (cost, wanted) = self.relaxation, self._distances
        stopping = self.parameters.stopping
        if len(rows.pairs.item_weights) <= self._k or self._bound >= (1 - stopping.least_gap) * self._cost:
            return
        program = constrained_program(rows, self._problem.space.fixed, self._power, cost)
        for bound in program.tightened(stopping.tolerance, self.run, wanted):
            self._raise_distances(bound, "semidefinite")

    def _in_folds(self) -> None:
        rows, (cost, wanted) = self.relaxation, self._distances
        if len(rows) <= self._k or not self._own_costs.any():
            return
        folds = Folds(rows.points, rows.weights, self._own_costs, self._power, self._k, self.run, self.parameters)
        for size in folds.sizes(wanted / cost):
            if self._bound < self._wanted:
                self._raise_distances(folds.bound(size), f"semidefinite, in folds of {size:,} rows")

    def _compressed(self) -> None:
        admm, (cost, wanted) = self.parameters.admm, self._distances
        size = admm.most_rows if plan.has_many_rows(self._problem, self._limits) else self._limits.fallback_cells
        partition = partition_of(self._in_passes, size, False, self.run, self.parameters.cells)
        if partition.cells.tree is None or len(partition) <= self._k:
            return
        weights, offsets = cell_means(partition, self._spectrum.mean, self.run)
        program = compressed_program(weights[weights > 0], offsets[weights > 0], self._spectrum, self._k, cost, admm)
        bound = program.solve(self.parameters.stopping.tolerance_on_cells, self.run.remaining, self.run, wanted)
        self._raise_distances(bound, "semidefinite, on cells")

    def _on_cells(self) -> None:
        summary = summarised(self._in_passes, self._limits.cells_at_sites, None, self.run, self.parameters)
        self._through_summary(summary, self.guide.centers)

    def _on_cell_means(self) -> None:
        problem, centers, moved, few_axes = self._in_passes, self.guide.centers, 0.0, self._limits.few_axes
        if centers.shape[1] > self._limits.most_axes:
            placed, fixed = partial(self._spectrum.project, n_axes=few_axes), problem.space.fixed
            space = problem.space.with_fixed(placed(fixed)) if len(fixed) else problem.space
            problem = replace(problem, space=space, rows=TimedRows(problem.rows, placed, few_axes))
            centers, moved = placed(centers), 2 * self._spectrum.projection_error
        summary = summarised(problem, self._limits.cells, np.median(centers, axis=0), self.run, self.parameters)
        self._through_summary(summary, centers, moved)

    def _through_summary(self, summary: tuple[Problem, float] | None, centers: Centers, moved: float = 0.0) -> None:
        if summary is None:
            return
        problem, distortion = summary
        wanted, guide = cost_range(self._wanted, distortion, self._power)[1], Solution(centers, None, self._score)
        objective = replace(self._objective, factors=None, scale=1.0)
        bound = Prover(problem, guide, wanted, self.run, objective, of_cells=True, parameters=self.parameters).prove()
        bound = cost_range(bound, distortion * (1 + _COST_ROUNDING), self._power)[0]
        self._raise(self._less_rounding(bound, moved), "prices on a summary, less its distortion")

    @property
    def _score(self) -> Score:
        return Score(objective=self._cost)

    def _less_rounding(self, bound: float, moved: float) -> float:
        """What a bound proves once rounding has moved the rows this far, as a root mean square."""
        return cost_range(bound, moved**self._power * self._problem.request.rules.total, self._power)[0]

    def _with_fixed(self, own_sites: bool) -> Relaxation:
        space, rows = self._problem.space, self.relaxation
        if not len(space.fixed):
            return rows
        return rows.with_fixed(space.costs(rows.points, space.fixed), space.fixed if own_sites else None)

    def _at_sites(self) -> None:
        assert isinstance(self._problem.space, Finite)
        sites = SiteDomain(self._with_fixed(True), self._problem.space, self.guide.centers)
        for bound, prices in ascend(sites, self._start(self._own_costs), self._wanted):
            self.prices = prices
            self._raise(bound, "prices at every site")

    def _without_sites(self) -> None:
        """Centres anywhere in a Euclidean space that shortens distances cost no more, and need no pass over pairs."""
        space, rows = self._problem.space, self._problem.rows
        assert isinstance(space, Finite) and isinstance(space.metric, Named)
        anchors, moved = space.sites[self.guide.centers], 0.0
        if space.metric.name == "haversine":
            rows, anchors, moved = TimedRows(rows, _on_sphere, 3), _on_sphere(anchors), 2e-15
        centers = Euclidean(self._power).centers_at(anchors, self.guide.centers)
        anywhere = Euclidean(self._power).with_fixed(centers[: len(space.fixed)])
        problem, guide = replace(self._problem, space=anywhere, rows=rows), replace(self.guide, centers=centers)
        scale = self._objective.scale
        bound = Prover(problem, guide, self._wanted * scale, self.run, self._objective.anywhere()).prove() / scale
        self._bound = max(self._bound, self._less_rounding(bound, moved))

    def _in_boxes(self) -> None:
        """On many features, a projection shortens every distance. Squares add up, so other axes keep their bound."""
        rows, centers, elsewhere, moved = self.relaxation, self.guide.centers, 0.0, 0.0
        points, few_axes, n_fixed = rows.points, self._limits.few_axes, len(self._problem.space.fixed)
        if centers.shape[1] > self._limits.most_axes:
            points, centers = (self._spectrum.project(each, few_axes) for each in (points, centers))
            moved = 2 * self._spectrum.projection_error
            if self._power == 2 and self._objective.all_rows_in_k:
                elsewhere = self._spectrum.beyond(few_axes + self._k - 1)
        space = Euclidean(self._power)
        points = space.centers_at(points, rows.order)
        origin = np.median(points, axis=0)
        points, centers = points - origin, centers - origin
        moved += 1e-15 * float(np.linalg.norm(np.abs(np.vstack([points, centers[:n_fixed]])).max(axis=0)))
        start = self._start(space.own_costs(points, centers, self._placed_labels))
        if rows.weights @ start.full_costs + elsewhere <= self._bound:
            return
        require_time(self.run)
        rows = rows.with_fixed(space.costs(points, centers[:n_fixed])) if n_fixed else rows
        domain: Domain = Boxes(rows, points, self._power, centers)
        if len(points) > self.parameters.guiding.fewest_rows:
            domain = GuidedBoxes(rows, points, self._power, centers, start.own_costs)
            start = start.take(domain.rows)
        for bound, prices in ascend(domain, start, self._wanted - elsewhere):
            self.prices = prices if len(prices.values) == len(points) else None
            self._raise(self._less_rounding(bound, moved) + elsewhere, "prices in boxes")

    def _on_rows(self) -> None:
        """Some row of a cluster serves it for at most twice what any centre does, or 4 times for a metric's squares."""
        rows, space = self.relaxation, self._problem.space
        if not self._k <= len(rows) <= self._limits.most_pairs**0.5 or not is_metric(space):
            return
        metric = space.metric if isinstance(space, Finite) else Named("euclidean", rows.points)
        factor = 2**self._power if space.finite else 2
        on_rows = Finite(metric, rows.points, self._power, False)
        medoids = np.empty(self._k, np.int64)
        for cluster, center in enumerate(self.guide.centers):
            require_time(self.run)
            medoids[cluster] = space.costs(rows.points, center[None]).argmin()
        start = self._start(on_rows.own_costs(rows.points, medoids, self._placed_labels) / factor)
        if rows.weights @ start.full_costs > self._bound:
            distinct = not self._of_cells
            sites = RowDomain(self._with_fixed(space.finite), on_rows, on_rows.distinct(medoids), distinct, factor)
            for bound, _ in ascend(sites, start, self._wanted):
                self._raise(bound, "a part of the bound for centres on rows")
