"""`LeaveOut` by the engine: the rows that are left out form one more cluster, which has a constant cost."""

from dataclasses import dataclass, field, replace

import numpy as np

from equiclust._parameters import Parameters
from equiclust.constraints.rules import MOST
from equiclust.coresets.rings import everything
from equiclust.geometry.base import Centers
from equiclust.geometry.outside import WithOutside
from equiclust.model.outside import OutsideProblem, shifted
from equiclust.model.problem import Problem
from equiclust.model.solution import Solution
from equiclust.phases.assignment.parameters import AssignmentParameters
from equiclust.phases.assignment.phase import Assign
from equiclust.phases.base import Budget, Outcome, Phase, Status
from equiclust.phases.presolve.outside import ForcedOut, forced_out
from equiclust.phases.presolve.refusal import require_counts
from equiclust.phases.rounding.rounding import possible
from equiclust.phases.sampled.phase import Refine, SampledCenters
from equiclust.phases.sampled.pipeline import EngineParameters
from equiclust.phases.sampled.trimming import Trimming, trimmed


@dataclass(frozen=True)
class LeavingOutParameters(Parameters):
    """The first two serve where as few rows as possible must be left out, and rows differ in weight or load."""

    price_factor: float = 100.0  # A unit of weight that is left out costs this many times a sample's largest cost.
    spare: float = 0.05  # The search for centres may leave out this part more, since a summary evens out the loads.
    trimming: Trimming = field(default_factory=Trimming)


@dataclass(frozen=True)
class LeavingOut(Phase):
    """Finds centres unless all are given, and labels with a bound. The labels may break rules on particular rows.

    Attributes:
        search: whether to search for centres. Otherwise it only takes steps from those of the solution.
    """

    name = "engine with an outside cluster"
    search: bool = True
    parameters: LeavingOutParameters = field(default_factory=LeavingOutParameters)
    engine: EngineParameters = field(default_factory=EngineParameters)
    assignment: AssignmentParameters = field(default_factory=AssignmentParameters)

    def run(self, problem: Problem, solution: Solution | None, budget: Budget) -> Outcome:
        outside, run = problem.request.leave_out, budget.run
        assert outside is not None
        on_sums = problem.on_sums()
        forced = forced_out(on_sums.request, run, budget.settings.insist, self.assignment.presolve)
        if forced.weight > outside.most or forced.weight == np.inf:
            return _too_many(problem, forced)
        known = None if self.search or solution is None else solution.centers
        engine = _Engine(on_sums, forced, known, budget, self)
        if outside.fewest and not problem.request.countable:
            found = engine.packed()
        else:
            most = forced.weight if outside.fewest else outside.most
            found = engine.labelled(most, outside.price, engine.centers(most, outside.price, forced.weight))
        return Outcome.of(_restated(problem, found, budget))


class _Engine:
    """The engine's phases on one problem, under any terms for leaving rows out. Solutions have the outside cluster.

    `known` centres take the place of a search.
    """

    def __init__(
        self, problem: Problem, forced: ForcedOut, known: Centers | None, budget: Budget, phase: LeavingOut
    ) -> None:
        self._problem, self._forced, self._known, self._budget = problem, forced, known, budget
        self._assign = Assign(assignment=phase.assignment)
        self._refine = Refine(parameters=phase.engine, assignment=phase.assignment)
        self._search = SampledCenters(phase.engine, assignment=phase.assignment)
        self._parameters, rows, request = phase.parameters, problem.rows, problem.request
        stride = len(rows) // phase.parameters.trimming.pilot_rows + 1
        self._pilot = everything(problem.space, rows, request.merged, budget.run, stride)
        self._given = len(problem.space.fixed) == request.n_clusters

    def _under(self, most: float, price: float) -> OutsideProblem:
        request = self._forced.request(self._problem.request, most)
        return OutsideProblem.beside(self._problem, request, price, self._pilot.points)

    def _extended(self, centers: Centers) -> Centers:
        return WithOutside.of(self._problem.space, 0.0, self._pilot.points).extended(centers)

    def centers(self, most: float, price: float, needed: float) -> Solution:
        """The given or known centres, or those of a search, with its prices.

        The rules force out the weight `needed`, in rows of their own choice. Only the other room is for outliers.
        """
        problem, (settings, run) = self._problem, self._budget
        if self._given or self._known is not None:
            return Solution(self._extended(problem.space.fixed if self._known is None else self._known))
        rows, dropped, search_price = trimmed(
            problem, self._pilot, most, most - needed, price, settings.seed, run, self._parameters.trimming
        )
        inliers = None if dropped is None else self._without_outliers(most, search_price, dropped)
        searched = self._under(most, search_price) if inliers is None else replace(inliers, rows=rows)
        budget = self._budget.changed(starts=tuple(map(self._extended, settings.starts)))
        found = self._search.run(searched, None, budget).solution
        assert found is not None
        if found.multipliers is not None:
            found.multipliers[MOST, 0] += search_price - price
        return found

    def _without_outliers(self, most: float, price: float, dropped: np.ndarray) -> OutsideProblem | None:
        """The problem for the rows that are not outliers, with as many clusters as they can fill; or None."""
        inner, forced, run = self._problem.request, self._forced, self._budget.run
        weight = dropped[: inner.rules.n_classes].sum()
        for count in range(len(forced.clusters), 1 if inner.closable else len(forced.clusters) - 1, -1):
            request = forced._replace(clusters=forced.clusters[:count]).request(inner, max(most - weight, 0), dropped)
            assignment = self._assign.assignment
            rules = require_counts(request, run, parameters=assignment.presolve).rules
            if possible(rules, run, assignment.rounding):
                run.say(f"outliers set aside: {weight * float(inner.census.unit):,.8g} {inner.census.noun}")
                return OutsideProblem.beside(self._problem, request, price, self._pilot.points)
        return None

    def labelled(self, most: float, price: float, start: Solution) -> Solution:
        """Labels from a start. Those that it has are kept unless others beat them."""
        phase = self._assign if self._given else self._refine
        # Whether packed rows fit at all is for the phases on items to settle, which can word the refusal.
        found = phase.run(self._under(most, price), start, self._budget.changed(insist=False)).solution
        return found or start

    def packed(self) -> Solution:
        """Labels that leave out little weight. Counts cannot tell how little is possible, so a high price finds out."""
        pilot, space = self._pilot, self._problem.space
        largest = space.costs(pilot.points, space.centers_at(pilot.points[:1], pilot.indices[:1])).max()
        largest *= factors.by_class.max() if (factors := self._problem.rows.factors) else 1.0
        price = self._parameters.price_factor * 2**space.power * float(largest) or 1.0
        first = self._assigned(price, self._rough())
        if not first.valid:
            return first
        if not self._given:
            most = (1 + self._parameters.spare) * self._left_out(first)
            moved = self._assigned(price, self.centers(most, 0.0, most))
            first = moved if moved.valid else first
        return self.labelled(self._left_out(first), 0.0, replace(first, multipliers=None, smoothing=0.0))

    def _rough(self) -> Solution:
        """Any centres, since which rows fit does not depend on them."""
        pilot, space, k = self._pilot, self._problem.space, self._problem.request.n_clusters
        rows = np.linspace(0, len(pilot) - 1, k).astype(np.int64)
        return Solution(self._extended(space.distinct(space.centers_at(pilot.points[rows], pilot.indices[rows]))))

    def _assigned(self, price: float, start: Solution) -> Solution:
        budget = self._budget.changed(insist=False, exact=False)
        return self._assign.run(self._under(np.inf, price), Solution(start.centers), budget).solution or start

    def _left_out(self, found: Solution) -> float:
        units = self._problem.population.count(found.labels, len(found.centers), self._budget.run)[0]
        return float(units[: self._problem.request.census.table.n_classes, 0].sum())


def _restated(problem: Problem, found: Solution, budget: Budget) -> Solution:
    """A solution with an outside cluster as one of the user's problem."""
    centers = found.centers[1:]
    if not found.valid:
        return Solution(centers)
    labels = shifted(found.labels, -1, budget.run)
    return replace(
        found,
        centers=centers,
        labels=labels,
        score=problem.score(labels, centers, budget.run),
        multipliers=None if found.multipliers is None else found.multipliers[:, 1:],
        used=None if found.used is None else found.used[1:],
    )


def _too_many(problem: Problem, forced: ForcedOut) -> Outcome:
    outside, census = problem.request.leave_out, problem.request.census
    assert outside is not None
    if forced.least == np.inf:
        cause = "No clusters meet the constraints, whichever rows are left out. Loosen them, or use fewer clusters."
        return Outcome(Status.INFEASIBLE, None, cause)
    if forced.least <= outside.most * (1 + 1e-9):
        return Outcome(Status.UNSOLVED)
    unit = float(census.unit)
    least = np.ceil(forced.least - 1e-6) if census.whole else forced.least
    cause = (
        f"The constraints leave at least {least * unit:,.10g} {census.noun} without a cluster, and LeaveOut allows "
        f"{outside.most * unit:,.10g}. Raise its max, use LeaveOut() for the fewest, or loosen the constraints."
    )
    return Outcome(Status.INFEASIBLE, None, cause)
