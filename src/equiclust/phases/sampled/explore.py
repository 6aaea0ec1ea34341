"""Looking for good centres on a small sample: several starts, then swaps from the best of them."""

from dataclasses import dataclass, field

import numpy as np

from equiclust._parameters import Parameters, fraction
from equiclust.geometry.base import Centers
from equiclust.model.solution import Solution
from equiclust.phases.sampled.descent import Depth, SampledProblem
from equiclust.phases.sampled.pam import swap_freely
from equiclust.phases.sampled.relocation import RelocationParameters, can_relocate, relocate
from equiclust.phases.sampled.seeding import SeedingParameters, seeded
from equiclust.phases.sampled.swaps import SwapParameters, Swaps


@dataclass(frozen=True)
class Trials:
    """`starts` descents; then, `rounds` times, each of the best `chains` so far tries `swaps` swaps in a row.

    `depth` is how far each descent goes. With a `local_effort`, the swaps of `relocation` replace the rounds where
    they apply.
    """

    starts: int
    rounds: int
    chains: int
    swaps: int
    depth: Depth
    local_effort: float = 0.0

    @property
    def count(self) -> int:
        return self.starts + self.rounds * self.chains * self.swaps


@dataclass(frozen=True)
class ExploreParameters(Parameters):
    """How trials are made, which are kept, and when they end."""

    near: float = fraction(0.002)  # The sample misjudges costs by about this, so trials this near the best go on.
    stalled: float = fraction(1e-4)  # The last third of the rounds is skipped once a round gains less than this.
    # Two results are the same optimum if the share of the weight that they label differently is below all of these.
    differing: float = fraction(0.04)
    differing_of_cluster: float = fraction(0.4)  # This is a share of one mean cluster.
    rows_for_differing: int = 20_000  # The share is the sample's rows ÷ this, since among few rows each one matters.
    looked_through: int = 12  # This many of the cheapest results are compared for each different one that is wanted.
    passes_per_swap: int = 18  # A swap takes about 12 passes. A chain ends early once it has had this many for each.
    local_chains: int = 2  # Swaps that are mended locally run in this many chains, one for each of two threads.
    time_for_starts: float = fraction(0.3)  # No start is begun after this share of a time limit.
    time_for_swaps: float = fraction(0.4)  # Nor is a swap after this share.
    seeding: SeedingParameters = field(default_factory=SeedingParameters)
    swaps: SwapParameters = field(default_factory=SwapParameters)
    relocation: RelocationParameters = field(default_factory=RelocationParameters)


def _descend(
    sampled: SampledProblem, start: Solution, depth: Depth, rng: np.random.Generator, to_beat: float = np.inf
) -> Solution:
    if sampled.free_sites:
        return swap_freely(sampled, start, rng)
    return sampled.descend(start, depth, to_beat)


def _chain(
    sampled: SampledProblem, best: Solution, trials: Trials, rng: np.random.Generator, parameters: ExploreParameters
) -> list[Solution]:
    """Every outcome of a run of swaps, each made from the best so far."""
    found: list[Solution] = []
    proposals = Swaps(sampled, best, parameters.swaps)
    most_work = parameters.passes_per_swap * trials.swaps * len(sampled.sample)
    for _ in range(trials.swaps):
        work = sum(each.progress[-1][0] for each in found)
        if work > most_work or sampled.run.expired(parameters.time_for_swaps):
            break
        trial = proposals.shake(rng) if sampled.free_sites else proposals.propose(rng)
        found.append(trial := _descend(sampled, trial, trials.depth, rng, best.objective * (1 + parameters.near)))
        sampled.run.progress(f"swapping centres: trial {len(found)} of {trials.swaps} in this round")
        if trial.objective <= best.objective:
            best, proposals = trial, Swaps(sampled, trial, parameters.swaps)
    return found


def best_distinct(
    sampled: SampledProblem, solutions: list[Solution], count: int, parameters: ExploreParameters
) -> list[Solution]:
    """The cheapest solutions, leaving out those that divide the rows nearly as a cheaper one does."""
    ranked = sorted(solutions, key=lambda each: each.objective)[: parameters.looked_through * count]
    if min(count, len(ranked)) == 1:
        return ranked[:1]
    kept: list[tuple[Solution, np.ndarray]] = []
    k, weights = sampled.rules.n_clusters, sampled.weights
    differing = min(parameters.differing, parameters.differing_of_cluster / k)
    alike = (1 - min(differing, len(weights) / parameters.rows_for_differing)) * weights.sum()
    for solution in ranked:
        sampled.run.poll()
        labels = sampled.oracle.costs(solution.centers).argmin(axis=0)
        overlaps = (np.bincount(labels * k + other, weights, k * k).reshape(k, k) for _, other in kept)
        if all(min(overlap.max(axis=0).sum(), overlap.max(axis=1).sum()) < alike for overlap in overlaps):
            kept.append((solution, labels))
        if len(kept) == count:
            break
    return [solution for solution, _ in kept]


def _starts(
    sampled: SampledProblem, trials: Trials, given: list[Centers], seed: int, parameters: ExploreParameters
) -> list[Solution]:
    def start(number: int) -> Solution | None:
        if number and sampled.run.expired(parameters.time_for_starts):
            return None
        rng = np.random.default_rng([seed, 0, number])
        if number < len(given):
            first = Solution(sampled.space.distinct(given[number]))
        else:
            first = seeded(sampled, rng, parameters.seeding)
        return _descend(sampled, first, trials.depth, rng)

    return [found for found in sampled.run.map(start, list(range(max(len(given), trials.starts)))) if found]


def _relocated(
    sampled: SampledProblem, found: list[Solution], effort: float, seed: int, parameters: ExploreParameters
) -> list[Solution]:
    leaders = best_distinct(sampled, found, parameters.local_chains, parameters)

    def chain(number: int) -> Solution:
        start, rng = leaders[number % len(leaders)], np.random.default_rng([seed, 1, number])
        return relocate(sampled, start, effort, rng, parameters.time_for_swaps, parameters.relocation)

    return list(sampled.run.map(chain, list(range(parameters.local_chains))))


def explore(
    sampled: SampledProblem, trials: Trials, given: list[Centers], seed: int, unit: float, parameters: ExploreParameters
) -> list[Solution]:
    """Local optima, from the given starts and then seeded ones. Each task has its own seed.

    `unit` is the unit of weight, for progress messages.
    """
    run, k, found = sampled.run, sampled.rules.n_clusters, _starts(sampled, trials, given, seed, parameters)
    best, before = min(each.objective for each in found), np.inf
    run.say(f"best of {len(found)} starts: estimated cost {unit * best:.6g}")
    if trials.local_effort and best > 0 and can_relocate(sampled, parameters.relocation):
        return found + _relocated(sampled, found, trials.local_effort, seed, parameters)
    can_swap = k > max(len(sampled.space.fixed), 1)
    for number in range(1, trials.rounds + 1 if can_swap else 0):
        # Steps on all rows cannot mend a poor choice of sites, so a search among sites uses every round.
        late = number > max(2 * trials.rounds / 3, 2) and not sampled.space.finite
        if run.expired(parameters.time_for_swaps) or best <= 0 or (late and best > (1 - parameters.stalled) * before):
            break
        # Later rounds put more of their chains on the very best.
        leaders = best_distinct(sampled, found, trials.chains if number == 1 else max(trials.chains - 2, 1), parameters)
        tasks = [
            (leaders[chain % len(leaders)], np.random.default_rng([seed, number, chain]))
            for chain in range(trials.chains)
        ]
        for outcomes in run.map(lambda task: _chain(sampled, task[0], trials, task[1], parameters), tasks):
            found += outcomes
        best, before = min(each.objective for each in found), best
        run.say(f"swaps, round {number}: estimated cost {unit * best:.6g}")
    return found
