"""How large the samples are and how long the search runs: decided by the problem's shape, never by the clock.

Work is counted in costs, where one cost is that of one row at one centre.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from equiclust._parameters import Parameters, fraction
from equiclust.constraints.rules import Rules
from equiclust.geometry.base import Space
from equiclust.phases.base import Settings
from equiclust.phases.dual.parameters import ShortlistParameters
from equiclust.phases.dual.sums import n_hessian_blocks
from equiclust.phases.sampled.descent import Depth
from equiclust.phases.sampled.explore import Trials


@dataclass(frozen=True)
class SampleSizes(Parameters):
    """The search runs on a small sample. A large one ranks its best results and refines their centres."""

    small_rows: int = 3000  # The usual size of the small sample.
    rows_per_cluster: int = 100  # It grows to give each cluster this many rows. Fewer give noisy means.
    rows_per_class_and_cluster: int = 40  # With fewer, prices fit the noise in the rare classes.
    most_rows_per_cluster: int = 400  # The limit on that growth, since every trial slows down with it.
    small_costs: int = 2**23  # The most rows × centres, so that the costs stay in the last-level cache.
    fewest_rows_per_cluster: int = 10  # This floor and the next hold even beyond `small_costs`.
    fewest_rows_per_class: int = 20
    large_rows: int = 2**16  # The most rows of the large sample.
    large_costs: int = 2**21  # Its most rows × centres.
    large_values: int = 2**20  # Its most rows × features.
    growth_from_rows: int = 2**21  # On more rows it grows with the data, which spares a step on all rows.
    most_growth: float = 4.0
    many_centers: int = ShortlistParameters.fewest_centers  # From here on, the large sample has shortlists.
    listed_rows: int = 2**17  # The same three limits with shortlists, whose steps are far cheaper.
    listed_costs: int = 2**27
    listed_values: int = 2**24
    effort_power: float = 0.5  # Among many centres, both samples shrink by this power of an effort below 1.

    def wanted_per_cluster(self, rules: Rules) -> int:
        for_classes = self.rows_per_class_and_cluster * rules.n_classes
        return min(max(self.rows_per_cluster, for_classes), self.most_rows_per_cluster)


def sample_sizes(
    space: Space, rules: Rules, width: float, settings: Settings, n_rows: int, sizes: SampleSizes
) -> tuple[int, int]:
    """The rows to search on, and the rows to judge the finalists on. `width` is the number of values in a row."""
    k = rules.n_clusters
    small = min(max(sizes.small_rows, sizes.wanted_per_cluster(rules) * k), sizes.small_costs // k)
    listed = not space.finite and k >= sizes.many_centers
    shrinkage = min(settings.effort, 1.0) ** sizes.effort_power if listed else 1.0
    small = max(
        int(shrinkage * small), sizes.fewest_rows_per_cluster * k, sizes.fewest_rows_per_class * rules.n_classes
    )
    small = settings.coreset_size or max(min(small, space.largest_sample), 2 * k, rules.n_classes)
    large = min(sizes.large_rows, sizes.large_costs // k, sizes.large_values // width)
    if listed:
        large = shrinkage * min(sizes.listed_rows, sizes.listed_costs // k, sizes.listed_values // width)
    elif not space.finite:
        large *= min(max(n_rows / sizes.growth_from_rows, 1), sizes.most_growth)
    return small, max(int(large), 2 * small)


class SwapLayout(NamedTuple):
    """From `fewest_swaps` on, the swaps are spread over this many parallel chains and rounds."""

    fewest_swaps: int
    chains: int
    rounds: int


@dataclass(frozen=True)
class TrialCounts(Parameters):
    """How many trials a search makes. A trial is a start or a swap, with the descent that follows."""

    # A trial's descent is soft enough that most steps take one pass, and that shallow optima are smoothed away.
    depth: Depth = Depth(softness=0.03, tolerance=5e-5, steps=80, passes=12, separate=False)  # noqa: RUF009  (frozen)
    step_overhead: int = 30_000  # The fixed work of one step, which is mostly Python's.
    hessian_entry: int = 10  # The work of one step for each entry of the Hessian.
    base_work: float = 20e6  # The work that one step of every trial may take in all, on any data.
    work_per_cost: int = 4  # Larger data allow this much more for each of their costs.
    most_width_factor: int = 2  # Wide rows multiply that allowance by at most this.
    many_centers: int = 128  # With more, starts differ little and one swap changes little, so trials fall as 1 ÷ k².
    site_factor: int = 4  # Sites get more work, since steps on all rows cannot mend a poor choice of them.
    swaps_per_center: int = 10  # More swaps than the least of these three hardly ever gain.
    swaps_per_center_pair: int = 2
    most_swaps: int = 300
    fewest_site_swaps: int = 48  # Steps among sites stop in many shallow optima, even with two centres.
    free_swaps_per_center: int = 30  # The same three limits for sites under no constraint, where trials are cheap.
    free_swaps_per_center_pair: int = 3
    most_free_swaps: int = 600
    free_passes: int = 3  # Such a trial takes about this many passes over the table of sites.
    overfit: float = fraction(0.05)  # m rows overfit k centres by about k ÷ m. Gains below this share of it are noise.
    start_share: float = fraction(0.25)  # The share of the trials that are starts. They come in pairs, for two threads.
    most_starts: int = 12
    centers_for_starts: int = 15  # With more centres a start is seldom good everywhere, so that share falls as 1 ÷ k.
    steps_per_swap: int = 29  # A swap needs this many steps to show its worth. If fewer are allowed, none is tried.
    local_share: float = fraction(0.25)  # On a sample with less of the rows, thousands of swaps only fit its noise.
    layouts: tuple[SwapLayout, ...] = (
        SwapLayout(fewest_swaps=36, chains=4, rounds=3),
        SwapLayout(fewest_swaps=8, chains=2, rounds=2),
        SwapLayout(fewest_swaps=2, chains=2, rounds=1),
        SwapLayout(fewest_swaps=0, chains=2, rounds=0),
    )

    def affordable(
        self, rules: Rules, n_rows: int, n_sampled: int, oracle_effort: float, finite: bool, sizes: SampleSizes
    ) -> float:
        """The trials that the work allows."""
        k = rules.n_clusters
        step = n_sampled * k * oracle_effort + self.step_overhead
        if not rules.free:
            step += self.hessian_entry * n_hessian_blocks(rules.n_classes, rules.n_loads) * k * k
        elif finite:
            step *= self.free_passes / k
        work = self.base_work + self.work_per_cost * n_rows * k * min(oracle_effort, self.most_width_factor)
        if finite:
            return self.site_factor * work / step
        # A sample that was enlarged for its classes is paid for partly by more time and partly by fewer trials.
        work *= math.sqrt(sizes.wanted_per_cluster(rules) / sizes.rows_per_cluster)
        return work / step * min(self.many_centers / k, 1.0) ** 2

    def useful_swaps(self, rules: Rules, finite: bool) -> int:
        k = rules.n_clusters
        if finite and rules.free:
            return min(self.free_swaps_per_center_pair * k * k, self.free_swaps_per_center * k, self.most_free_swaps)
        swaps = min(self.swaps_per_center_pair * k * k, self.swaps_per_center * k, self.most_swaps)
        return max(swaps, self.fewest_site_swaps) if finite else swaps


def trials_for(
    rules: Rules,
    n_rows: int,
    n_sampled: int,
    oracle_effort: float,
    finite: bool,
    settings: Settings,
    counts: TrialCounts,
    sizes: SampleSizes,
) -> Trials:
    """As many trials as are both useful and affordable, times the effort."""
    k = rules.n_clusters
    # One of the steps that the caller allows is kept for all rows.
    steps = counts.depth.steps if settings.most_steps is None else min(settings.most_steps - 1, counts.depth.steps)
    noise = counts.overfit * k / n_sampled if n_sampled < n_rows and not finite else 0.0
    depth = replace(counts.depth, steps=steps, tolerance=max(counts.depth.tolerance, noise))
    if settings.starts or steps < counts.steps_per_swap:
        return Trials(0 if settings.starts else settings.n_init or 1, 0, 0, 0, depth)
    useful = counts.useful_swaps(rules, finite) + counts.most_starts
    affordable = counts.affordable(rules, n_rows, n_sampled, oracle_effort, finite, sizes)
    trials = int(settings.effort * min(useful, affordable))
    # More effort goes evenly to breadth and to depth.
    breadth = math.sqrt(max(settings.effort, 1.0))
    most_starts = round(counts.most_starts * breadth)
    alone = not finite and (k == 1 or (trials < 2 and k >= counts.many_centers))
    pairs = int(trials * counts.start_share / 2 * (1.0 if finite else min(counts.centers_for_starts / k, 1.0)))
    starts = settings.n_init or (1 if alone else min(2 * max(pairs, 1), most_starts))
    swaps = max(trials - min(starts, most_starts), 0)
    layout = next(each for each in counts.layouts if swaps >= each.fewest_swaps)
    rounds = min(round(layout.rounds * breadth), swaps // layout.chains)
    local_effort = settings.effort if n_sampled >= counts.local_share * n_rows else 0.0
    return Trials(starts, rounds, layout.chains, swaps // max(layout.chains * rounds, 1), depth, local_effort)


@dataclass(frozen=True)
class FinishPlan:
    """How `finalists` sets of centres are taken to labels for all rows.

    Attributes:
        tolerance: steps stop when they gain less than this fraction of the cost, or after `steps` of them.
        polished: how many of the best results then get a short branch and bound, where their gap is wide.
        raw_starts: if the search has too few different results, k-means++ starts fill the places that are left.
        sizes_only: the search ignores all rules but the sizes. Many classes of a few rows each are quicker to match
            on all rows than to price on a sample.
    """

    finalists: int
    tolerance: float
    steps: int
    polished: int = 0
    raw_starts: bool = False
    sizes_only: bool = False


@dataclass(frozen=True)
class FinalistLimits(Parameters):
    """How many finalists are taken to all rows, and how far, by the size of the input in rows × clusters."""

    tiniest_costs: int = 100  # Up to here `many_polished` finalists are polished.
    many_polished: int = 3
    tiny_costs: int = 400  # Up to here the fractional problem is a poor guide, so `many_finalists` are finished.
    many_finalists: int = 8
    smaller_costs: int = 5000  # Up to here `some_finalists` are finished, even where a step is a linear program.
    some_finalists: int = 3
    small_costs: int = 30_000  # Up to here steps go on until nothing changes, for at most `small_steps`.
    small_steps: int = 100
    steps: int = 30  # The most steps on any larger input.
    large_costs: int = 2**21  # Beyond both this and `large_rows`, one step is a dozen long passes.
    large_rows: int = 2**16
    large_tolerance_factor: int = 15  # Such a step must gain this many times the tolerance.
    most_classes: int = 4000  # With more classes, the search sees the sizes only.
    many_hessian_entries: int = 200_000  # So it does beyond this or `many_rules`, where classes have few rows.
    many_rules: int = 50
    few_rows_per_count: int = 2  # Classes have few rows if each has at most this many for each cluster.
    sizes_only_finalists: int = 2  # Such a search ranks its results poorly, so more than one is finished.
    sizes_only_steps: int = 12  # Their steps are long, so there are fewer.
    sizes_only_tolerance_factor: int = 10

    def sizes_only(self, rules: Rules, n_rows: int) -> bool:
        k, n_classes = rules.n_clusters, rules.n_classes
        many = n_classes * k * k > self.many_hessian_entries or np.count_nonzero(~rules.shares) > self.many_rules
        return bool(many and n_rows <= self.few_rows_per_count * n_classes * k) or n_classes > self.most_classes


def finish_plan_for(
    rules: Rules, n_rows: int, countable: bool, settings: Settings, limits: FinalistLimits
) -> FinishPlan:
    """Small input gets several finalists and exact steps, and large input gets one finalist and a tolerance."""
    costs, sizes_only = n_rows * rules.n_clusters, limits.sizes_only(rules, n_rows)
    if costs > limits.small_costs:
        tolerance = settings.tolerance * settings.tolerance_factor
        if costs > limits.large_costs and n_rows > limits.large_rows:
            tolerance *= limits.large_tolerance_factor
        if not sizes_only:
            return FinishPlan(1, tolerance, settings.most_steps or limits.steps)
        tolerance *= limits.sizes_only_tolerance_factor
        steps = settings.most_steps or limits.sizes_only_steps
        return FinishPlan(limits.sizes_only_finalists, tolerance, steps, sizes_only=True)
    steps, polished = settings.most_steps or limits.small_steps, int(settings.insist or countable)
    if costs <= limits.tiny_costs and not rules.free:
        polished *= limits.many_polished if costs <= limits.tiniest_costs else 1
        return FinishPlan(limits.many_finalists, 0.0, steps, polished, not settings.starts, sizes_only)
    finalists = limits.some_finalists if costs <= limits.smaller_costs else 1
    if countable and rules.box is not None and not rules.free:
        # A step by flow is cheap.
        finalists = limits.many_finalists
    return FinishPlan(finalists, 0.0, steps, polished, sizes_only and not settings.starts, sizes_only)
