"""The search on samples, from the data to a few good and different sets of centres. It labels no rows."""

import math
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from equiclust._parameters import Parameters, fraction
from equiclust._run import Run
from equiclust.constraints.rules import Rules
from equiclust.coresets.cells import cut_into_cells
from equiclust.coresets.parameters import CellParameters
from equiclust.coresets.rings import thin
from equiclust.coresets.sample import Sample
from equiclust.data.rows import ArrayRows, Rows
from equiclust.geometry.base import Space
from equiclust.geometry.euclidean import Euclidean
from equiclust.geometry.finite import Finite
from equiclust.model.solution import Solution
from equiclust.phases.assignment.solver import Solver
from equiclust.phases.base import Settings
from equiclust.phases.dual.shortlists import worth_listing
from equiclust.phases.sampled.descent import Depth, DescentParameters, SampledProblem, estimated
from equiclust.phases.sampled.explore import ExploreParameters, best_distinct, explore
from equiclust.phases.sampled.seeding import seeded
from equiclust.phases.sampled.strata import Strata
from equiclust.phases.sampled.workload import (
    FinalistLimits,
    FinishPlan,
    SampleSizes,
    TrialCounts,
    finish_plan_for,
    sample_sizes,
    trials_for,
)


@dataclass(frozen=True)
class RankingParameters(Parameters):
    """The small sample cannot rank near-equal optima, so a large one does: a short descent, and then a long one."""

    short: Depth = Depth(softness=0.02, tolerance=2e-4, steps=5)  # noqa: RUF009  (frozen)
    long: Depth = Depth(softness=0.01, tolerance=1e-5, steps=40)  # noqa: RUF009  (frozen)
    entrants: int = 2  # This many results take the short descent.
    many_trials: int = 20  # After more trials than this, `many_entrants` do.
    many_entrants: int = 6
    first_doubt: float = fraction(0.012)  # The small sample may have misjudged a cost by this share.
    second_doubt: float = fraction(0.002)  # The short descent may have misjudged it by this share.
    listed_tolerance: float = fraction(3e-5)  # Steps over shortlists are many and long, so they end sooner.
    # A descent over shortlists of all rows follows if the large sample leaves more than this share of the cost to gain,
    # and so much that one exact step would not be the last.
    unfitted: float = fraction(2e-3)
    all_rows_tolerance: float = 0.1  # Its steps take about a tenth as long as exact ones, so they may gain that little.
    sites_per_center: int = 100  # With this many in few dimensions, a site lies very near to any free centre.
    most_costs: int = 10**8  # A descent without shortlists prices at most this many costs in all its steps.
    fewest_steps: int = 5  # It may always take this many steps.


@dataclass(frozen=True)
class CenterSearchParameters(Parameters):
    """Every tuned number of the search on samples."""

    cells: CellParameters = field(default_factory=CellParameters)
    sizes: SampleSizes = field(default_factory=SampleSizes)
    trials: TrialCounts = field(default_factory=TrialCounts)
    descent: DescentParameters = field(default_factory=DescentParameters)
    explore: ExploreParameters = field(default_factory=ExploreParameters)
    ranking: RankingParameters = field(default_factory=RankingParameters)
    finalists: FinalistLimits = field(default_factory=FinalistLimits)


def finalists(
    solver: Solver, settings: Settings, count: int, clusters: np.ndarray, parameters: CenterSearchParameters
) -> list[Solution]:
    """At most `count` good and different sets of centres with their estimated costs, the best first.

    Only `clusters` are used. The others still get centres, but no prices. A solution has no prices at all if they were
    not found, or if the search saw only the sizes.
    """
    problem, rules, merged = solver.problem, _rules_of(solver, clusters), solver.problem.request.merged
    plan = replace(finish_plan(solver, clusters, settings, parameters.finalists), finalists=count)
    if plan.sizes_only:
        rules, merged = rules.sizes_only(), np.zeros_like(merged)
    space, unit, k = problem.space, float(problem.request.census.unit), solver.rules.n_clusters
    among_used = space.with_fixed(space.fixed[clusters[clusters < len(space.fixed)]])
    search = _Search(among_used, problem.rows, rules, merged, unit, settings, plan, solver.run, parameters)
    return [
        estimated(_padded(space, each.centers, clusters, k), None if plan.sizes_only else each.prices, each.objective)
        for each in search.near_free_centers() or search.on_samples()
    ]


def usable_clusters(solver: Solver, settings: Settings) -> np.ndarray:
    """The clusters that the search may use: all of them if starts are given, and else those that can be filled."""
    return np.arange(solver.rules.n_clusters) if settings.starts else solver.feasible.clusters


def finish_plan(solver: Solver, clusters: np.ndarray, settings: Settings, limits: FinalistLimits) -> FinishPlan:
    request = solver.problem.request
    # A divisible row is as many items as it has units.
    n_items = int(solver.rules.total) if request.divisible else len(solver.problem.rows)
    return finish_plan_for(_rules_of(solver, clusters), n_items, request.countable, settings, limits)


def _rules_of(solver: Solver, clusters: np.ndarray) -> Rules:
    rules = solver.rules if len(clusters) == solver.rules.n_clusters else solver.rules.of_clusters(clusters)
    return rules.waived() if len(clusters) > len(solver.feasible.clusters) else rules


def _padded(space: Space, used: np.ndarray, clusters: np.ndarray, k: int) -> np.ndarray:
    """All k centres, from the `used` ones of `clusters`. Closed clusters need some too, and no site may repeat."""
    if len(clusters) == k:
        return used
    centers = np.resize(used, (k, *used.shape[1:]))
    centers[clusters] = used
    order = np.argsort(~(np.isin(np.arange(k), clusters) | (np.arange(k) < len(space.fixed))), kind="stable")
    centers[order] = space.distinct(centers[order])
    return centers


@dataclass(frozen=True, eq=False)
class _Search:
    """`merged` maps the rows' classes to those of the rules, and `unit` is the unit of weight."""

    space: Space
    rows: Rows
    rules: Rules
    merged: np.ndarray
    unit: float
    settings: Settings
    plan: FinishPlan
    run: Run
    parameters: CenterSearchParameters

    def near_free_centers(self) -> list[Solution] | None:
        """The sites nearest to the best free centres, where sites lie so close together that little is lost by that.

        A search among sites sees only those of its small sample, and among many clusters each would have few of them.
        """
        space, rows, k = self.space, self.rows, self.rules.n_clusters
        if not (isinstance(space, Finite) and space.on_rows and isinstance(rows, ArrayRows)):
            return None
        many = (
            k >= self.parameters.sizes.many_centers
            and len(rows) == space.n_sites >= self.parameters.ranking.sites_per_center * k
        )
        if not many or self.settings.starts or len(space.fixed) or space.coordinates is None:
            return None
        placed = ArrayRows(space.coordinates, rows.classes, rows.weights, rows.loads).with_factors(rows.factors)
        found = replace(self, space=Euclidean(space.power), rows=placed).on_samples()
        return [replace(each, centers=space.nearest_sites(each.centers)) for each in found]

    def on_samples(self) -> list[Solution]:
        """Explore on a small sample, and rank the best results on a large one."""
        space, rows, rules, settings, run = self.space, self.rows, self.rules, self.settings, self.run
        parameters, sizes, ranking = self.parameters, self.parameters.sizes, self.parameters.ranking
        k, count, rng = rules.n_clusters, self.plan.finalists, np.random.default_rng(settings.seed)
        small_size, large_size = sample_sizes(space, rules, rows.width, settings, len(rows), sizes)
        strata = Strata(rows, self.merged)
        sample = thin(
            space, strata.rows, strata.classes, rules.total, k, large_size, settings.seed, run, parameters.cells
        )
        cells = cut_into_cells(space, sample, k, small_size, rng, parameters.cells)
        small = strata.problem(space, cells.draw(rng), rules, run, parameters.descent)
        n_small, oracle_effort = len(small.sample), small.oracle.effort
        run.say(f"coreset of {n_small:,} rows in {rules.n_classes:,} classes, for {len(rows):,} rows")
        trials = trials_for(rules, len(rows), n_small, oracle_effort, space.finite, settings, parameters.trials, sizes)
        found = explore(small, trials, list(settings.starts), settings.seed, self.unit, parameters.explore)
        if n_small == len(sample) or space.finite or self._out_of_time():
            best = best_distinct(small, found, count, parameters.explore)
            # With very few rows the fractional problem is a poor guide, so raw starts get a chance too.
            n_raw = count - len(best) if self.plan.raw_starts else 0
            return best + [seeded(small, rng, parameters.explore.seeding) for _ in range(n_raw)]

        only_repeats = n_small < small_size and cells.only_repeat()
        large = small if only_repeats else strata.problem(space, cells.sample, rules, run, parameters.descent)
        if not large.listed and len(large.sample) * k > 2 * sizes.small_costs:
            # The large sample was sized for shortlists, and its rows repeat too much for them.
            large = small
        entrants = ranking.many_entrants if trials.count > ranking.many_trials else ranking.entrants
        best = best_distinct(small, found, max(round(entrants * math.sqrt(settings.effort)), count), parameters.explore)
        return self._refined(large, len(sample), best, trials.depth.steps)

    def _out_of_time(self) -> bool:
        return self.run.expired(self.parameters.descent.time_share)

    def _refined(self, large: SampledProblem, n_sampled: int, best: list[Solution], most_steps: int) -> list[Solution]:
        """The finalists after descents on a large sample that was drawn as `n_sampled` rows, and perhaps on all."""
        run, ranking = self.run, self.parameters.ranking
        # Centres that fit m of the n rows leave about this share of the cost for steps on all rows to gain.
        unfitted = self.rules.n_clusters * (1 / n_sampled - 1 / len(self.rows))
        whole = self._all_rows() if unfitted > max(ranking.unfitted, self.plan.tolerance) else None
        best = self._ranked(large, best, most_steps, self.parameters.trials.overfit * unfitted if whole else 0.0)
        run.say(f"finalists judged on {n_sampled:,} rows: estimated cost {self.unit * best[0].objective:.6g}")
        if whole and not self._out_of_time():
            tolerance = ranking.all_rows_tolerance * self.plan.tolerance
            depth = replace(ranking.long, tolerance=tolerance, steps=min(ranking.long.steps, most_steps))
            best = sorted((whole.descend(each, depth) for each in best), key=lambda each: each.objective)
            run.say(f"centres refined on all rows: estimated cost {self.unit * best[0].objective:.6g}")
        return best

    def _ranked(self, large: SampledProblem, entrants: list[Solution], most_steps: int, noise: float) -> list[Solution]:
        """The best of the entrants after their descents on the large sample.

        A gain below the share `noise` of the cost is not worth a step.
        """
        ranking, count = self.parameters.ranking, self.plan.finalists
        long, runners_up = ranking.long, max(count, 2)
        if large.listed:
            long, runners_up = replace(long, tolerance=ranking.listed_tolerance), count
        else:
            affordable = ranking.most_costs // (len(large.sample) * large.rules.n_clusters)
            most_steps = min(most_steps, max(affordable, ranking.fewest_steps))

        def contenders(ranked: list[Solution], doubt: float) -> list[Solution]:
            return ranked[:count] + [
                each for each in ranked[count:] if each.objective <= (1 + doubt) * ranked[0].objective
            ]

        def descended(starts: list[Solution], depth: Depth) -> list[Solution]:
            tolerance = max(self.settings.tolerance_factor * depth.tolerance, noise)
            depth = replace(depth, tolerance=tolerance, steps=min(depth.steps, most_steps))
            return sorted(self.run.map(partial(large.descend, depth=depth), starts), key=lambda each: each.objective)

        entrants = contenders(entrants, ranking.first_doubt)
        if len(entrants) > runners_up and not self._out_of_time():
            entrants = descended(entrants, ranking.short)[:runners_up]
        if not self._out_of_time():
            entrants = descended(contenders(entrants, ranking.second_doubt), long)
        return entrants[:count]

    def _all_rows(self) -> SampledProblem | None:
        """The rows themselves as a sample, if they can be walked with shortlists and without a copy."""
        rows = self.rows
        if not isinstance(rows, ArrayRows) or not isinstance(rows.points, np.ndarray) or rows.factors:
            return None
        if not worth_listing(len(rows), self.rules.n_clusters, self.parameters.descent.dual.shortlists):
            return None
        weights = np.ones(len(rows)) if rows.weights is None else rows.weights
        sample = Sample(rows.points, np.arange(len(rows)), self.merged[rows.classes], weights, rows.loads)
        whole = SampledProblem(self.space, sample, self.rules, self.run, self.parameters.descent)
        return whole if whole.listed else None
