"""How large the samples are and how long the search runs: decided by the problem's shape, never by the clock."""

import math
from dataclasses import dataclass, replace

import numpy as np

from equiclust.constraints.rules import Rules
from equiclust.geometry.base import Space
from equiclust.phases.base import Settings
from equiclust.phases.dual.shortlists import Listing
from equiclust.phases.dual.sums import n_hessian_blocks
from equiclust.phases.sampled.descent import ROUGH
from equiclust.phases.sampled.explore import Trials


class SampleSizes:
    """The small sample is searched on. The large one ranks its best results, and places their centres."""

    # The small one has this many rows, or so many a cluster within so many costs, and never fewer than these.
    small, rows_a_cluster, small_costs, fewest_a_cluster, fewest_a_class = 3000, 100, 2**23, 10, 20
    # Prices need so many rows for each class in each cluster, or the search fits the noise in the rare ones. That gives
    # a cluster at most so many.
    rows_a_count, most_a_cluster = 40, 400
    # The large one has at most so many rows, costs and values.
    rows, costs, values = 2**16, 2**21, 2**20
    # From this many rows on it grows with the data, by at most this factor. That spares a step on all rows.
    many_rows, most_growth = 2**21, 4.0
    # A step over shortlists is far cheaper than one on all rows, and each of many centres needs its share of rows.
    listed_rows, listed_costs, listed_values = 2**17, 2**27, 2**24
    # With less effort they are fewer, by this power of it: a third as many at a tenth.
    effort_power = 0.5


def _rows_a_cluster(rules: Rules) -> int:
    sizes = SampleSizes
    return min(max(sizes.rows_a_cluster, sizes.rows_a_count * rules.n_classes), sizes.most_a_cluster)


def sample_sizes(space: Space, rules: Rules, width: float, settings: Settings, n_rows: int = 0) -> tuple[int, int]:
    """The rows to search on, and the rows to judge the finalists on. `width` is the number of values in a row."""
    k, sizes = rules.n_clusters, SampleSizes
    small = min(max(sizes.small, _rows_a_cluster(rules) * k), sizes.small_costs // k)
    small = min(max(small, sizes.fewest_a_cluster * k, sizes.fewest_a_class * rules.n_classes), space.largest_sample)
    small = settings.coreset_size or max(small, 2 * k, rules.n_classes)
    large = min(sizes.rows, sizes.costs // k, sizes.values // width)
    if not space.finite and k >= Listing.many_centers:
        large = min(sizes.listed_rows, sizes.listed_costs // k, sizes.listed_values // width)
        large *= min(settings.effort, 1.0) ** sizes.effort_power
    elif not space.finite:
        large *= min(max(n_rows / sizes.many_rows, 1), sizes.most_growth)
    return small, max(int(large), 2 * small)


class Budget:
    """The work of a search, counted in costs priced. A trial is a start or a swap, with the descent that follows."""

    # A step's fixed work, and that for each entry of the Hessian.
    step, hessian_entry = 30_000, 10
    # All trials together may take this much for each of their steps, and so much more for each cost in the data. Wide
    # rows count for more, up to this factor.
    base, each_cost, widest = 20e6, 4, 2
    # Beyond so many centres, luck evens out between starts and one swap changes little. Trials then fall as 1 ÷ k².
    many_centers = 128
    # Sites have no finish on all rows to make up for a miss, so they get this many times as much.
    sites = 4
    # Beyond so many swaps for each centre, for each pair of centres, or in all, more hardly ever gain.
    swaps_a_center, swaps_a_pair, most_swaps = 10, 2, 300
    # Steps among sites stop in many shallow optima, so that even two centres need this many.
    fewest_site_swaps = 48
    # The same for sites under no constraint, where a trial is only so many passes over the table of sites.
    free_swaps_a_center, free_swaps_a_pair, most_free_swaps, free_passes = 30, 3, 600, 3
    # A sample of m rows fits k centres too well by about k ÷ m of the cost. Gains below this much of that are noise.
    overfit = 0.05
    # One trial in four is a start, up to so many. Starts come in pairs, for two threads, unless only one trial is due.
    most_starts = 12
    # Beyond so many centres a start is seldom good everywhere at once, and ever more of the trials are swaps.
    starting_centers = 15
    # Swaps need this many steps to show their worth. With fewer allowed, there are none.
    steps_of_a_swap = 29
    # The least number of swaps for each way to lay them out, with its chains and rounds.
    layouts = ((36, 4, 3), (8, 2, 2), (2, 2, 1), (0, 2, 0))


def _affordable_trials(rules: Rules, n_rows: int, n_sampled: int, oracle_effort: float, finite: bool) -> float:
    k = rules.n_clusters
    step = n_sampled * k * oracle_effort + Budget.step
    if not rules.free:
        step += Budget.hessian_entry * n_hessian_blocks(rules.n_classes, rules.n_loads) * k * k
    elif finite:
        step *= Budget.free_passes / k
    budget = Budget.base + Budget.each_cost * n_rows * k * min(oracle_effort, Budget.widest)
    if finite:
        return Budget.sites * budget / step
    # A sample that was enlarged for its classes pays half in time and half in trials.
    budget *= math.sqrt(_rows_a_cluster(rules) / SampleSizes.rows_a_cluster)
    return budget / step * min(Budget.many_centers / k, 1.0) ** 2


def _useful_swaps(rules: Rules, finite: bool) -> int:
    k = rules.n_clusters
    if finite and rules.free:
        return min(Budget.free_swaps_a_pair * k * k, Budget.free_swaps_a_center * k, Budget.most_free_swaps)
    swaps = min(Budget.swaps_a_pair * k * k, Budget.swaps_a_center * k, Budget.most_swaps)
    return max(swaps, Budget.fewest_site_swaps) if finite else swaps


def trials_for(
    rules: Rules, n_rows: int, n_sampled: int, oracle_effort: float, finite: bool, settings: Settings
) -> Trials:
    """As many trials as are useful, or as a budget allows that grows with the data; times the effort."""
    # The step on all rows that follows counts too.
    steps = ROUGH.steps if settings.most_steps is None else min(settings.most_steps - 1, ROUGH.steps)
    noise = Budget.overfit * rules.n_clusters / n_sampled if n_sampled < n_rows and not finite else 0.0
    depth = replace(ROUGH, steps=steps, tolerance=max(ROUGH.tolerance, noise))
    if settings.starts or steps < Budget.steps_of_a_swap:
        return Trials(0 if settings.starts else settings.n_init or 1, 0, 0, 0, depth)
    useful = _useful_swaps(rules, finite) + Budget.most_starts
    trials = int(settings.effort * min(useful, _affordable_trials(rules, n_rows, n_sampled, oracle_effort, finite)))
    # More effort goes evenly to breadth and to depth.
    breadth = math.sqrt(max(settings.effort, 1.0))
    most_starts = round(Budget.most_starts * breadth)
    alone = not finite and (rules.n_clusters == 1 or (trials < 2 and rules.n_clusters >= Budget.many_centers))
    pairs = int(trials / 8 * (1.0 if finite else min(Budget.starting_centers / rules.n_clusters, 1.0)))
    starts = settings.n_init or (1 if alone else min(2 * max(pairs, 1), most_starts))
    swaps = max(trials - min(starts, most_starts), 0)
    chains, rounds = next((chains, rounds) for least, chains, rounds in Budget.layouts if swaps >= least)
    rounds = min(round(rounds * breadth), swaps // chains)
    return Trials(starts, rounds, chains, swaps // max(chains * rounds, 1), depth)


@dataclass(frozen=True)
class Finishing:
    """How `finalists` sets of centres are taken to labels for all rows.

    Attributes:
        tolerance: steps stop when they gain less than this fraction of the cost, or after `steps` of them.
        polished: how many of the best results then get a short branch and bound, where their gap is wide.
        raw_starts: starts that the search has not moved make up the number of finalists.
        blind: the search sees the sizes only. Many colours of a few rows each are quicker matched than priced.
    """

    finalists: int
    tolerance: float
    steps: int
    polished: int = 0
    raw_starts: bool = False
    blind: bool = False


class Finishes:
    """The sizes of input, in rows × clusters, at which the finish changes."""

    # Up to here whole rows make the problem quite unlike the fractional one, so many finalists are finished.
    tiny, many_finalists = 400, 8
    # Up to here so many of them are polished.
    tiniest, many_polished = 100, 3
    # Up to here input is finished until nothing changes; and up to here so many finalists are, even by linear program.
    small, smaller, some_finalists = 30_000, 5000, 3
    # Beyond so many costs and rows, a step is a dozen long passes, and must gain this many times the tolerance.
    large, large_rows, impatience = 2**21, 2**16, 15
    # The most steps on small input, on other input, and after a blind search.
    small_steps, steps, blind_steps = 100, 30, 12
    # A blind search's ranking is poor and its steps are long: it has two finalists, and this many times the tolerance.
    blind_finalists, blind_impatience = 2, 10
    # A search is blind with so many classes. So it is with at most two rows a count, if there are so many prices in
    # the Hessian or so many rules.
    most_classes, many_prices, many_rules = 4000, 200_000, 50


def _blind(rules: Rules, n_rows: int) -> bool:
    k, n_classes = rules.n_clusters, rules.n_classes
    many = n_classes * k * k > Finishes.many_prices or np.count_nonzero(~rules.shares) > Finishes.many_rules
    return bool(many and n_rows <= 2 * n_classes * k) or n_classes > Finishes.most_classes


def finishing_for(rules: Rules, n_rows: int, countable: bool, settings: Settings) -> Finishing:
    cells, blind, sizes = n_rows * rules.n_clusters, _blind(rules, n_rows), Finishes
    if cells > sizes.small:
        tolerance = settings.tolerance * settings.haste
        if cells > sizes.large and n_rows > sizes.large_rows:
            tolerance *= sizes.impatience
        if blind:
            steps = settings.most_steps or sizes.blind_steps
            return Finishing(sizes.blind_finalists, sizes.blind_impatience * tolerance, steps, blind=True)
        return Finishing(1, tolerance, settings.most_steps or sizes.steps)
    steps = settings.most_steps or sizes.small_steps
    if cells <= sizes.tiny and not rules.free:
        polished = sizes.many_polished if cells <= sizes.tiniest else 1
        return Finishing(
            sizes.many_finalists,
            0.0,
            steps,
            polished if settings.insist or countable else 0,
            not settings.starts,
            blind,
        )
    finalists = sizes.some_finalists if cells <= sizes.smaller else 1
    if countable and rules.box is not None and not rules.free:
        # A step by flow is cheap.
        finalists = sizes.many_finalists
    return Finishing(finalists, 0.0, steps, int(settings.insist or countable), blind and not settings.starts, blind)
