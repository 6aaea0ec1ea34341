"""The search on samples, from the data to a few good and different sets of centres. It labels no rows."""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from equiclust._parameters import Parameters, fraction
from equiclust._run import Run
from equiclust.constraints.rules import Rules
from equiclust.coresets.cells import cut_into_cells
from equiclust.coresets.rings import thin
from equiclust.coresets.sample import Sample
from equiclust.data.rows import ArrayRows, Rows
from equiclust.geometry.base import Space
from equiclust.geometry.euclidean import Euclidean
from equiclust.geometry.finite import Finite
from equiclust.phases.assignment.solver import Solver
from equiclust.phases.base import Settings
from equiclust.phases.dual.shortlists import SHORTLISTS, worth_listing
from equiclust.phases.sampled.descent import DESCENT, Candidate, Depth, SampledProblem
from equiclust.phases.sampled.explore import best_distinct, explore
from equiclust.phases.sampled.seeding import seeded
from equiclust.phases.sampled.strata import Strata
from equiclust.phases.sampled.workload import (
    SAMPLE_SIZES,
    TRIAL_COUNTS,
    Finishing,
    finishing_for,
    sample_sizes,
    trials_for,
)


@dataclass(frozen=True)
class RankingParameters(Parameters):
    """The small sample cannot rank near-equal optima, so a large one does: a short descent, and then a long one."""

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
    most_costs: int = 10**8  # A descent without shortlists prices at most this many costs in all its steps,
    fewest_steps: int = 5  # unless that would leave it fewer steps than this.


RANKING = RankingParameters()
_SHORT = Depth(softness=0.02, tolerance=2e-4, steps=5)
_LONG = Depth(softness=0.01, tolerance=1e-5, steps=40)


def finalists(
    solver: Solver, settings: Settings, count: int | None = None, clusters: np.ndarray | None = None
) -> list[Candidate]:
    """At most `count` good and different sets of centres, the best first. By default, as many as a finish takes.

    Only `clusters` are used, by default all that can be. The others still get centres, but no prices. A candidate has
    no prices at all if they were not found, or if the search saw only the sizes.
    """
    clusters = usable_clusters(solver, settings) if clusters is None else clusters
    rules, merged = _rules_of(solver, clusters), solver.problem.request.merged
    final = finishing(solver, clusters, settings)
    if final.sizes_only:
        rules, merged = rules.sizes_only(), np.zeros_like(merged)
    space = solver.problem.space
    among_used = space.with_fixed(space.fixed[clusters[clusters < len(space.fixed)]])
    rows, unit = solver.problem.rows, float(solver.problem.request.census.unit)
    final = replace(final, finalists=count or final.finalists)
    found = _Search(among_used, rows, rules, merged, unit, settings, final, solver.run).finalists()
    return [
        Candidate(
            _padded(space, each, clusters, solver.rules.n_clusters),
            None if final.sizes_only else each.prices,
            each.cost,
        )
        for each in found
    ]


def usable_clusters(solver: Solver, settings: Settings) -> np.ndarray:
    return np.arange(solver.rules.n_clusters) if settings.starts else solver.feasible.clusters


def finishing(solver: Solver, clusters: np.ndarray, settings: Settings) -> Finishing:
    request = solver.problem.request
    # A divisible row is as many items as it has units.
    n_items = int(solver.rules.total) if request.divisible else len(solver.problem.rows)
    return finishing_for(_rules_of(solver, clusters), n_items, request.countable, settings)


def _rules_of(solver: Solver, clusters: np.ndarray) -> Rules:
    rules = solver.rules if len(clusters) == solver.rules.n_clusters else solver.rules.of_clusters(clusters)
    return rules.waived() if len(clusters) > len(solver.feasible.clusters) else rules


def _padded(space: Space, candidate: Candidate, clusters: np.ndarray, k: int) -> np.ndarray:
    """Closed clusters need centres too, and no site may be used twice."""
    if len(clusters) == k:
        return candidate.centers
    centers = np.resize(candidate.centers, (k, *candidate.centers.shape[1:]))
    centers[clusters] = candidate.centers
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
    final: Finishing
    run: Run

    def finalists(self) -> list[Candidate]:
        return self._near_free_centers() or self._on_samples()

    def _near_free_centers(self) -> list[Candidate] | None:
        """The sites nearest to the best free centres, where sites lie so close together that little is lost by that.

        A search among sites sees only those of its small sample, which many clusters would have few of each.
        """
        space, rows, k = self.space, self.rows, self.rules.n_clusters
        if not (isinstance(space, Finite) and space.on_rows and isinstance(rows, ArrayRows)):
            return None
        many = k >= SHORTLISTS.fewest_centers and len(rows) == space.n_sites >= RANKING.sites_per_center * k
        if not many or self.settings.starts or len(space.fixed) or space.coordinates is None:
            return None
        placed = ArrayRows(space.coordinates, rows.classes, rows.weights, rows.loads).with_factors(rows.factors)
        found = replace(self, space=Euclidean(space.power), rows=placed)._on_samples()
        return [replace(each, centers=space.nearest_sites(each.centers)) for each in found]

    def _on_samples(self) -> list[Candidate]:
        space, rows, rules, settings, run = self.space, self.rows, self.rules, self.settings, self.run
        k, count, rng = rules.n_clusters, self.final.finalists, np.random.default_rng(settings.seed)
        small_size, large_size = sample_sizes(space, rules, rows.width, settings, len(rows))
        strata = Strata(rows, self.merged)
        sample = thin(space, strata.rows, strata.classes, rules.total, k, large_size, settings.seed, run)
        cells = cut_into_cells(space, sample, k, small_size, rng)
        small = strata.problem(space, cells.draw(rng), rules, run)
        run.say(f"coreset of {len(small.sample):,} rows in {rules.n_classes:,} classes, for {len(rows):,} rows")
        trials = trials_for(rules, len(rows), len(small.sample), small.oracle.effort, space.finite, settings)
        found = explore(small, trials, list(settings.starts), settings.seed, self.unit)
        if len(small.sample) == len(sample) or space.finite or run.expired(DESCENT.time_share):
            best = best_distinct(small, found, count)
            # With very few rows the fractional problem is a poor guide, so raw starts get a chance too.
            return best + [seeded(small, rng) for _ in range(count - len(best) if self.final.raw_starts else 0)]

        only_repeats = len(small.sample) < small_size and cells.only_repeat()
        large = small if only_repeats else strata.problem(space, cells.sample, rules, run)
        if not large.listed and len(large.sample) * k > 2 * SAMPLE_SIZES.small_costs:
            # It was sized for shortlists, and its rows repeat too much for them.
            large = small
        entrants = RANKING.many_entrants if trials.count > RANKING.many_trials else RANKING.entrants
        best = best_distinct(small, found, max(round(entrants * math.sqrt(settings.effort)), count))
        return self._refined(large, len(sample), best, trials.depth.steps)

    def _refined(
        self, large: SampledProblem, n_sampled: int, best: list[Candidate], most_steps: int
    ) -> list[Candidate]:
        """The finalists after descents on a large sample that was drawn as `n_sampled` rows, and perhaps on all."""
        run, final = self.run, self.final
        # Centres that fit m of the n rows leave about this share of the cost for steps on all rows to gain.
        unfitted = self.rules.n_clusters * (1 / n_sampled - 1 / len(self.rows))
        whole = self._all_rows() if unfitted > max(RANKING.unfitted, final.tolerance) else None
        noise = TRIAL_COUNTS.overfit * unfitted if whole else 0.0
        best = _judged(large, best, final.finalists, most_steps, self.settings.tolerance_factor, noise)
        run.say(f"finalists judged on {n_sampled:,} rows: estimated cost {self.unit * best[0].cost:.6g}")
        if whole and not run.expired(DESCENT.time_share):
            tolerance = RANKING.all_rows_tolerance * final.tolerance
            depth = replace(_LONG, tolerance=tolerance, steps=min(_LONG.steps, most_steps))
            best = sorted((whole.descend(each, depth) for each in best), key=lambda candidate: candidate.cost)
            run.say(f"centres refined on all rows: estimated cost {self.unit * best[0].cost:.6g}")
        return best

    def _all_rows(self) -> SampledProblem | None:
        """The rows themselves as a sample, if they can be walked with shortlists and without a copy."""
        rows = self.rows
        if not isinstance(rows, ArrayRows) or not isinstance(rows.points, np.ndarray) or rows.factors:
            return None
        if not worth_listing(len(rows), self.rules.n_clusters):
            return None
        weights = np.ones(len(rows)) if rows.weights is None else rows.weights
        sample = Sample(rows.points, np.arange(len(rows)), self.merged[rows.classes], weights, rows.loads)
        whole = SampledProblem(self.space, sample, self.rules, self.run)
        return whole if whole.listed else None


def _judged(
    large: SampledProblem, entrants: list[Candidate], count: int, most_steps: int, tolerance_factor: float, noise: float
) -> list[Candidate]:
    """The best `count` of the entrants after their descents on the large sample.

    A gain below the share `noise` of the cost is not worth a step.
    """
    long, runners_up = _LONG, max(count, 2)
    if large.listed:
        long, runners_up = replace(long, tolerance=RANKING.listed_tolerance), count
    else:
        affordable = RANKING.most_costs // (len(large.sample) * large.rules.n_clusters)
        most_steps = min(most_steps, max(affordable, RANKING.fewest_steps))
    for doubt, depth, keep in ((RANKING.first_doubt, _SHORT, runners_up), (RANKING.second_doubt, long, count)):
        if large.run.expired(DESCENT.time_share):
            break
        entrants = entrants[:count] + [each for each in entrants[count:] if each.cost <= (1 + doubt) * entrants[0].cost]
        if depth is _SHORT and len(entrants) <= keep:
            continue
        limited = replace(
            depth, tolerance=max(tolerance_factor * depth.tolerance, noise), steps=min(depth.steps, most_steps)
        )
        descend = partial(large.descend, depth=limited)
        entrants = sorted(large.run.map(descend, entrants), key=lambda candidate: candidate.cost)[:keep]
    return entrants[:count]
