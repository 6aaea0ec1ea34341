"""Looking for good centres on a small sample: several starts, then swaps from the best of them."""

from dataclasses import dataclass

import numpy as np

from equiclust.coresets.sample import spread_out
from equiclust.geometry.base import Centers
from equiclust.search.descent import Candidate, SampledProblem
from equiclust.search.swaps import Swaps, swap_freely

_SOFTNESS, _TOLERANCE = 0.03, 5e-5
# The sample misjudges costs by about this much, so trials that come so near to the best are seen through.
_NEAR = 0.002


@dataclass(frozen=True)
class Effort:
    """`starts` descents; then, `rounds` times, each of the best `chains` so far tries `swaps` swaps in a row.

    A descent has at most `steps` steps.
    """

    starts: int
    rounds: int
    chains: int
    swaps: int
    steps: int


def _descend(
    sampled: SampledProblem, start: Candidate, steps: int, rng: np.random.Generator, to_beat: float = np.inf
) -> Candidate:
    if sampled.space.finite and sampled.rules.free:
        return swap_freely(sampled, start, rng)
    return sampled.descend(start, _SOFTNESS, _TOLERANCE, steps, to_beat, rough=True)


def seeded(sampled: SampledProblem, rng: np.random.Generator) -> Candidate:
    oracle, k = sampled.oracle, sampled.rules.n_clusters
    # Greedy draws suit free clusters. Plain ones find other shapes, and constraints often favour those.
    tries = 2 + int(np.log(k)) if rng.random() < 0.5 else 1
    rows = spread_out(lambda rows: oracle.costs(oracle.centers_at(rows)), sampled.weights, k, tries, rng)
    centers = sampled.space.distinct(oracle.centers_at(rows))
    if not sampled.rules.symmetric:
        # The centres that draw the most rows go to the clusters that have the most room.
        drawn = np.bincount(oracle.costs(centers).argmin(axis=0), sampled.weights, k)
        room = np.where(np.isfinite(sampled.rules.bounds), np.abs(sampled.rules.bounds), sampled.rules.total).sum(
            axis=0
        )
        centers = centers[np.argsort(drawn, kind="stable")[np.argsort(np.argsort(room, kind="stable"))]]
    return Candidate(centers)


def _chain(sampled: SampledProblem, best: Candidate, effort: Effort, rng: np.random.Generator) -> list[Candidate]:
    """Every outcome of a run of swaps, each made from the best so far."""
    found, proposals = [], Swaps(sampled, best)
    free_sites = sampled.space.finite and sampled.rules.free
    for _ in range(effort.swaps):
        if sampled.run.expired(0.5):
            break
        trial = proposals.shake(rng) if free_sites else proposals.propose(32 if sampled.space.finite else 4, rng)
        found.append(trial := _descend(sampled, trial, effort.steps, rng, best.cost * (1 + _NEAR)))
        if trial.cost <= best.cost:
            best, proposals = trial, Swaps(sampled, trial)
    return found


def best_distinct(sampled: SampledProblem, candidates: list[Candidate], count: int) -> list[Candidate]:
    """The cheapest candidates, leaving out those that divide the rows nearly as a cheaper one does."""
    kept: list[tuple[Candidate, np.ndarray]] = []
    k, weights = sampled.rules.n_clusters, sampled.weights
    for candidate in sorted(candidates, key=lambda candidate: candidate.cost)[: 12 * count]:
        labels = sampled.oracle.costs(candidate.centers).argmin(axis=0)
        overlaps = (np.bincount(labels * k + other, weights, k * k).reshape(k, k) for _, other in kept)
        alike = (1 - min(0.04, 0.4 / k, len(weights) / 20000)) * weights.sum()
        if all(min(overlap.max(axis=0).sum(), overlap.max(axis=1).sum()) < alike for overlap in overlaps):
            kept.append((candidate, labels))
        if len(kept) == count:
            break
    return [candidate for candidate, _ in kept]


def explore(sampled: SampledProblem, effort: Effort, given: list[Centers], seed: int, unit: float) -> list[Candidate]:
    """Local optima, from the given starts and then seeded ones. Each task has its own seed.

    `unit` is the unit of weight, for progress messages.
    """
    run = sampled.run

    def start(number: int) -> list[Candidate]:
        if number and run.expired(0.4):
            return []
        rng = np.random.default_rng([seed, 0, number])
        return [
            _descend(
                sampled, Candidate(given[number]) if number < len(given) else seeded(sampled, rng), effort.steps, rng
            )
        ]

    found = [each for some in run.map(start, list(range(max(len(given), effort.starts)))) for each in some]
    run.say(f"best of {len(found)} starts: estimated cost {unit * min(each.cost for each in found):.6g}")
    history = []
    for number in range(1, effort.rounds + 1 if sampled.rules.n_clusters > 1 else 0):
        history.append(min(each.cost for each in found))
        # A last round is for searches that are still gaining. Free sites have no finish to make up for a miss.
        stalled = number > 2 and history[-1] > (1 - 1e-4) * history[-2] and not sampled.space.finite
        if run.expired(0.5) or history[-1] <= 0 or stalled:
            break
        leaders = best_distinct(sampled, found, max(effort.chains - 2 * (number > 1), 1))
        tasks = [
            (leaders[chain % len(leaders)], np.random.default_rng([seed, number, chain]))
            for chain in range(effort.chains)
        ]
        for some in run.map(lambda task: _chain(sampled, task[0], effort, task[1]), tasks):
            found += some
        run.say(f"swaps, round {number}: estimated cost {unit * min(each.cost for each in found):.6g}")
    return found
