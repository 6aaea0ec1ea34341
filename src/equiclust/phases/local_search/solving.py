"""A problem solved among whole rows: its refusals, its starts, the search, and the bound on what was found."""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from equiclust._errors import InfeasibleError, TimeLimitError
from equiclust._run import Run
from equiclust.geometry.base import Centers
from equiclust.model.items import Items
from equiclust.model.merged import merged_problem
from equiclust.model.problem import Problem
from equiclust.model.solution import Solution
from equiclust.phases.assignment.solver import Solver
from equiclust.phases.base import Budget, Settings
from equiclust.phases.local_search import starts
from equiclust.phases.local_search.answer import Answer
from equiclust.phases.local_search.division import Division
from equiclust.phases.local_search.exhaustive import exhaust
from equiclust.phases.local_search.options import item_costs
from equiclust.phases.local_search.pricing import best_prices
from equiclust.phases.local_search.reach import require_few_enough_remote, require_reachable
from equiclust.phases.local_search.search import Search
from equiclust.phases.presolve.counts import used_rules
from equiclust.phases.presolve.refusal import require_counts, required
from equiclust.phases.presolve.relations import require_consistent, require_enough_clusters
from equiclust.phases.sampled.finalists import finalists
from equiclust.phases.sampled.phase import Refine
from equiclust.phases.sampled.pipeline import cluster


@dataclass(frozen=True)
class EngineStart:
    """When the engine gives the search a start.

    Attributes:
        clusters: the most clusters.
        items: the fewest items in a cluster. Smaller clusters find their own places.
        mixed_items, mixed_total: the fewest in a cluster and in all, where several rules bind at once. Prices then show
            a shape that the search alone would miss.
        resources: the most for items that are merged, since each is a load.
        light_items: with so many items in a cluster, the engine's rounding is good, and it is the only start. Within
            `good_gap` it is not searched further. With fewer, the engine gets `small_effort` of the effort.
        time: its share of a time limit.
    """

    clusters: int = 128
    items: int = 20
    mixed_items: int = 8
    mixed_total: int = 30
    resources: int = 24
    light_items: int = 200
    good_gap: float = 0.005
    small_effort: float = 0.3
    time: float = 0.4


_ENGINE = EngineStart()
# Up to so many clusters, the engine's dual gives the bound. It is exact under sizes, and knows of closed clusters.
_PRICED_CLUSTERS = 256
# A search from the engine's answer has this part of the effort.
_POLISH = 0.5
# The most items × clusters for which every division may be tried.
_EXHAUSTIBLE = 10**5


class WholeRows:
    """Making one raises if the request is known to be impossible. `solver` is the problem's, if it has one yet."""

    def __init__(self, problem: Problem, settings: Settings, run: Run, solver: Solver | None = None) -> None:
        self.problem, self.run, self._settings, self._request = problem, run, settings, problem.request
        self._priced = self._request.n_clusters <= _PRICED_CLUSTERS and not problem.links and not problem.featureless
        self._solver = solver or (Solver(problem, run) if self._priced else None)
        self._feasible = self._solver.feasible if self._solver else require_counts(self._request, run)
        self._rules = self._solver.rules if self._solver else used_rules(self._request)
        self._search = self._new_search(strict=False)
        if problem.links:
            require_consistent(self._items, run)
            require_enough_clusters(self._items)
            require_reachable(self._items, problem.space.fixed, run)
            require_few_enough_remote(self._items, run)

    def _new_search(self, strict: bool) -> Search:
        self._items = Items(self.problem, self._rules, strict)
        return Search(self._items, self.problem.space.fixed, self._settings.seed, self.run)

    @property
    def centers(self) -> Centers:
        """Those of the best division so far, valid or not."""
        assert self._search.best is not None
        return self._search.best.centers

    def solve(self, insist: bool, rounding: bool = True) -> Answer | None:
        """None means that no valid labels were found. `rounding` is whether the engine's is still worth a try."""
        search, settings = self._search, self._settings
        begun = self._starts(rounding)
        for start in begun:
            search.offer(start)
        if search.solved and self._light:
            answer = self._answer()
            if answer and answer.gap <= _ENGINE.good_gap / settings.effort:
                return answer
        search.improve(begun, settings.effort, insist, relocate=not settings.starts)
        if not search.solved and self.problem.links:
            self._try_everything()
        return self._answer() if search.solved else None

    def polish(self, answer: Answer) -> Answer:
        """The same labels or better ones."""
        search, settings = self._search, self._settings
        start = Division.of(self._items, np.asarray(answer.labels, np.int64), answer.centers)
        search.improve([start], _POLISH * settings.effort, insist=False, relocate=not settings.starts)
        better = search.solved and search.best and search.best.cost < answer.cost * (1 - 1e-9) and self._answer()
        if not better:
            return answer
        done = answer.progress[-1][0] if answer.progress else 0.0
        gains = [(done + work, cost) for work, cost in better.progress if cost < answer.cost * (1 - 1e-9)]
        return replace(better, steps=answer.steps, progress=answer.progress + gains)

    def _starts(self, rounding: bool) -> list[Division]:
        search, items, counts = self._search, self._items, self._feasible.counts
        if self.problem.featureless and counts is not None and not items.merged:
            return [starts.by_dealing(search, counts, self._feasible.clusters)]
        if search.model.all_fixed:
            return [self._from_engine(rounding) or starts.from_centers(search, search.model.fixed)]
        found = [starts.from_centers(search, centers) for centers in self._settings.starts]
        if not found:
            found = list(filter(None, [self._from_engine(rounding)]))
            if not found or not self._light or starts.has_islands(items):
                found.append(starts.by_bisection(search, self._feasible.clusters))
        if items.links.radius < np.inf and not any(start.valid for start in found):
            found[1:] = filter(None, [starts.by_cover(search, found[0].centers, self._settings.effort), *found[1:]])
        return [starts.by_colouring(search, start) for start in found] if items.apart.nnz else found

    def _from_engine(self, rounding: bool) -> Division | None:
        """What the engine makes of the problem, which keeps no rule on particular rows but `Together`."""
        search, items, k = self._search, self._items, self._items.n_clusters
        mixed = items.mixed and not self._request.countable and len(items) >= _ENGINE.mixed_total
        too_few = len(items) < k * (_ENGINE.mixed_items if mixed else _ENGINE.items)
        too_many = k > _ENGINE.clusters or (items.merged and items.amounts.shape[1] > _ENGINE.resources)
        if self.problem.featureless or too_few or too_many:
            return None
        effort = self._settings.effort * (1.0 if self._light else _ENGINE.small_effort)
        settings, fixed = replace(self._settings, insist=False, effort=max(effort, 0.1)), search.model.fixed
        with suppress(InfeasibleError, TimeLimitError), self.run.within(_ENGINE.time):
            solver = Solver(merged_problem(items) if items.merged else self.problem, self.run)
            if rounding and (solver.problem.request.countable or self._light or (mixed and not self.problem.links)):
                all_fixed = search.model.all_fixed
                found = (
                    solver.solve(Solution(fixed), insist=False) if all_fixed else cluster(solver, settings)
                ).solution
                if found is not None and found.valid:
                    return starts.from_labels(search, found.labels, found.centers)
            centers = fixed if search.model.all_fixed else finalists(solver, settings, 1)[0].centers
            return starts.from_centers(search, centers)
        return None

    @property
    def _light(self) -> bool:
        return len(self._items) >= _ENGINE.light_items * self._items.n_clusters

    def _try_everything(self) -> None:
        """For a few items: valid labels, or the proof that there are none."""
        items, search = self._items, self._search
        moving = items.links.radius < np.inf and not search.model.all_fixed
        if len(items) * items.n_clusters > _EXHAUSTIBLE:
            return
        costs, barred = item_costs(items, self.centers, np.arange(len(items)))
        alike = items.symmetric and (moving or not barred.any())
        found = exhaust(items, np.where(barred & (not moving), np.inf, 0.0), costs, np.inf, alike, self.run)
        if found is not None and found.labels is None:
            listed = " and ".join(map(repr, self._request.constraints)) or "the pairs that the matrix forbids"
            raise InfeasibleError(
                f"No division of the {len(items.rows):,} rows into {items.n_clusters:,} clusters meets {listed}: "
                "every one was tried. Change k, or loosen the constraints."
            )
        if found is not None and found.labels is not None:
            start = starts.from_labels(search, found.labels, self.centers)
            search.improve([start], self._settings.effort, insist=False)

    def proved_best(self, answer: Answer) -> Answer:
        """For fixed centres, the optimum, if there are few enough divisions that could be cheaper."""
        items, best = self._items, self._search.best
        if not answer.cost or len(items) * items.n_clusters > _EXHAUSTIBLE or best is None:
            return answer
        costs, barred = item_costs(items, answer.centers, np.arange(len(items)))
        prices, bound = best_prices(items, best, self.run)
        priced = np.where(barred, np.inf, costs + items.amounts @ prices.T)
        reduced = priced - priced.min(axis=1, keepdims=True)
        found = exhaust(items, reduced, costs, answer.cost * (1 + 1e-9) - bound, False, self.run)
        if found is None or found.labels is None:
            return answer
        labels = found.labels[items.of_row].astype(np.int32)
        cost = self.problem.cost(answer.centers, labels, self.run)
        return replace(answer, labels=labels, cost=cost, bound=cost) if self._audited(labels) else answer

    def _audited(self, labels: np.ndarray) -> bool:
        return self._request.audit(*self.problem.count(labels, self.run)).ok

    def _answer(self) -> Answer | None:
        """The best division with its bound. If sums in floats have hidden a fault, it is mended first."""
        best = self._search.best
        assert best is not None
        labels = best.labels[self._items.of_row].astype(np.int32)
        if not self._audited(labels):
            if self._items.strict:
                return None
            self._search = self._new_search(strict=True)
            self._search.improve([Division.of(self._items, best.labels, best.centers)], self._settings.effort)
            return self._answer() if self._search.solved else None
        answer = Answer(labels, best.centers, best.cost, 0.0, progress=list(self._search.progress))
        by_engine = self._request.countable or self._request.closable
        if by_engine and self._priced and self._solver and best.cost and not self.run.expired():
            budget = Budget(self._settings, self.run).changed(insist=False)
            return Answer.of(required(Refine().run(self.problem, answer.solution, budget)))
        prices, bound = best_prices(self._items, best, self.run)
        return replace(answer, bound=bound, multipliers=self._items.multipliers(prices))


def with_bound_afresh(problem: Problem, answer: Answer, run: Run) -> Answer:
    """For an answer whose bound was proved for a looser problem."""
    items = Items(problem, used_rules(problem.request))
    prices, bound = best_prices(items, Division.of(items, answer.labels[items.first_rows], answer.centers), run)
    return replace(answer, bound=bound, multipliers=items.multipliers(prices)) if bound > answer.bound else answer
