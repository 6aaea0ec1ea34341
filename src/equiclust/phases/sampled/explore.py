"""Looking for good centres on a small sample: several starts, then swaps from the best of them."""

from dataclasses import dataclass

import numpy as np

from equiclust._parameters import Parameters, fraction
from equiclust.geometry.base import Centers
from equiclust.phases.sampled.descent import Candidate, Depth, SampledProblem
from equiclust.phases.sampled.pam import swap_freely
from equiclust.phases.sampled.relocation import can_relocate, relocate
from equiclust.phases.sampled.seeding import seeded
from equiclust.phases.sampled.swaps import Swaps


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
class TrialParameters(Parameters):
    """Which trials are kept, and when they end."""

    near: float = fraction(0.002)  # The sample misjudges costs by about this, so trials this near the best go on.
    stalled: float = fraction(1e-4)  # The last third of the rounds is only for searches that still gain this a round.
    differing: float = fraction(0.04)  # Two results are the same optimum if less than this share of the weight differs,
    differing_of_cluster: float = fraction(0.4)  # and less than this share of one cluster,
    rows_for_differing: int = 20_000  # and less than the rows ÷ this, since on a few rows every row matters.
    looked_through: int = 12  # This many of the cheapest results are compared for each different one that is wanted.
    passes_per_swap: int = 18  # A swap takes about 12 passes. A chain ends early once it has had this many for each.
    local_chains: int = 2  # Swaps that are mended locally run in this many chains, one for each of two threads.
    time_for_starts: float = fraction(0.3)  # No start is begun after this share of a time limit.
    time_for_swaps: float = fraction(0.4)  # Nor is a swap after this share.


TRIALS = TrialParameters()


def _descend(
    sampled: SampledProblem, start: Candidate, depth: Depth, rng: np.random.Generator, to_beat: float = np.inf
) -> Candidate:
    if sampled.free_sites:
        return swap_freely(sampled, start, rng)
    return sampled.descend(start, depth, to_beat)


def _chain(sampled: SampledProblem, best: Candidate, trials: Trials, rng: np.random.Generator) -> list[Candidate]:
    """Every outcome of a run of swaps, each made from the best so far."""
    found: list[Candidate] = []
    proposals = Swaps(sampled, best)
    for _ in range(trials.swaps):
        spent = sum(each.passes for each in found) > TRIALS.passes_per_swap * trials.swaps
        if spent or sampled.run.expired(TRIALS.time_for_swaps):
            break
        trial = proposals.shake(rng) if sampled.free_sites else proposals.propose(rng)
        found.append(trial := _descend(sampled, trial, trials.depth, rng, best.cost * (1 + TRIALS.near)))
        sampled.run.progress(f"swapping centres: trial {len(found)} of {trials.swaps} in this round")
        if trial.cost <= best.cost:
            best, proposals = trial, Swaps(sampled, trial)
    return found


def best_distinct(sampled: SampledProblem, candidates: list[Candidate], count: int) -> list[Candidate]:
    """The cheapest candidates, leaving out those that divide the rows nearly as a cheaper one does."""
    ranked = sorted(candidates, key=lambda candidate: candidate.cost)[: TRIALS.looked_through * count]
    if min(count, len(ranked)) == 1:
        return ranked[:1]
    kept: list[tuple[Candidate, np.ndarray]] = []
    k, weights = sampled.rules.n_clusters, sampled.weights
    differing = min(TRIALS.differing, TRIALS.differing_of_cluster / k)
    alike = (1 - min(differing, len(weights) / TRIALS.rows_for_differing)) * weights.sum()
    for candidate in ranked:
        sampled.run.poll()
        labels = sampled.oracle.costs(candidate.centers).argmin(axis=0)
        overlaps = (np.bincount(labels * k + other, weights, k * k).reshape(k, k) for _, other in kept)
        if all(min(overlap.max(axis=0).sum(), overlap.max(axis=1).sum()) < alike for overlap in overlaps):
            kept.append((candidate, labels))
        if len(kept) == count:
            break
    return [candidate for candidate, _ in kept]


def _starts(sampled: SampledProblem, trials: Trials, given: list[Centers], seed: int) -> list[Candidate]:
    def start(number: int) -> Candidate | None:
        if number and sampled.run.expired(TRIALS.time_for_starts):
            return None
        rng = np.random.default_rng([seed, 0, number])
        first = Candidate(sampled.space.distinct(given[number])) if number < len(given) else seeded(sampled, rng)
        return _descend(sampled, first, trials.depth, rng)

    return [found for found in sampled.run.map(start, list(range(max(len(given), trials.starts)))) if found]


def _relocated(sampled: SampledProblem, found: list[Candidate], effort: float, seed: int) -> list[Candidate]:
    leaders = best_distinct(sampled, found, TRIALS.local_chains)

    def chain(number: int) -> Candidate:
        rng = np.random.default_rng([seed, 1, number])
        return relocate(sampled, leaders[number % len(leaders)], effort, rng, TRIALS.time_for_swaps)

    return list(sampled.run.map(chain, list(range(TRIALS.local_chains))))


def explore(sampled: SampledProblem, trials: Trials, given: list[Centers], seed: int, unit: float) -> list[Candidate]:
    """Local optima, from the given starts and then seeded ones. Each task has its own seed.

    `unit` is the unit of weight, for progress messages.
    """
    run, k, found = sampled.run, sampled.rules.n_clusters, _starts(sampled, trials, given, seed)
    best, before = min(each.cost for each in found), np.inf
    run.say(f"best of {len(found)} starts: estimated cost {unit * best:.6g}")
    if trials.local_effort and best > 0 and can_relocate(sampled):
        return found + _relocated(sampled, found, trials.local_effort, seed)
    can_swap = k > max(len(sampled.space.fixed), 1)
    for number in range(1, trials.rounds + 1 if can_swap else 0):
        # Free sites have no finish to make up for a miss, so they use every round.
        late = number > max(2 * trials.rounds / 3, 2) and not sampled.space.finite
        if run.expired(TRIALS.time_for_swaps) or best <= 0 or (late and best > (1 - TRIALS.stalled) * before):
            break
        # Later rounds put more of their chains on the very best.
        leaders = best_distinct(sampled, found, trials.chains if number == 1 else max(trials.chains - 2, 1))
        tasks = [
            (leaders[chain % len(leaders)], np.random.default_rng([seed, number, chain]))
            for chain in range(trials.chains)
        ]
        for outcomes in run.map(lambda task: _chain(sampled, task[0], trials, task[1]), tasks):
            found += outcomes
        best, before = min(each.cost for each in found), best
        run.say(f"swaps, round {number}: estimated cost {unit * best:.6g}")
    return found
