"""Looking for good centres on a small sample: several starts, then swaps from the best of them."""

from dataclasses import dataclass

import numpy as np

from equiclust.coresets.sample import spread_out
from equiclust.search.descent import Candidate, Terrain
from equiclust.search.swaps import Swaps, swap_freely
from equiclust.spaces.base import Centers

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
    terrain: Terrain, start: Candidate, steps: int, rng: np.random.Generator, to_beat: float = np.inf
) -> Candidate:
    if terrain.space.finite and terrain.rules.free:
        return swap_freely(terrain, start, rng)
    return terrain.descend(start, _SOFTNESS, _TOLERANCE, steps, to_beat, rough=True)


def seeded(terrain: Terrain, rng: np.random.Generator) -> Candidate:
    arena, k = terrain.arena, terrain.rules.n_clusters
    # Greedy draws suit free clusters. Plain ones find other shapes, and constraints often favour those.
    tries = 2 + int(np.log(k)) if rng.random() < 0.5 else 1
    rows = spread_out(lambda rows: arena.costs(arena.centers_at(rows)), terrain.weights, k, tries, rng)
    centers = terrain.space.distinct(arena.centers_at(rows))
    if not terrain.rules.symmetric:
        # The centres that draw the most rows go to the clusters that have the most room.
        drawn = np.bincount(arena.costs(centers).argmin(axis=0), terrain.weights, k)
        room = np.where(np.isfinite(terrain.rules.bounds), np.abs(terrain.rules.bounds), terrain.rules.total).sum(
            axis=0
        )
        centers = centers[np.argsort(drawn, kind="stable")[np.argsort(np.argsort(room, kind="stable"))]]
    return Candidate(centers)


def _chain(terrain: Terrain, best: Candidate, effort: Effort, rng: np.random.Generator) -> list[Candidate]:
    """Every outcome of a run of swaps, each made from the best so far."""
    found, proposals = [], Swaps(terrain, best)
    free_sites = terrain.space.finite and terrain.rules.free
    for _ in range(effort.swaps):
        if terrain.run.expired(0.5):
            break
        trial = proposals.shake(rng) if free_sites else proposals.propose(32 if terrain.space.finite else 4, rng)
        found.append(trial := _descend(terrain, trial, effort.steps, rng, best.cost * (1 + _NEAR)))
        if trial.cost <= best.cost:
            best, proposals = trial, Swaps(terrain, trial)
    return found


def best_distinct(terrain: Terrain, candidates: list[Candidate], count: int) -> list[Candidate]:
    """The cheapest candidates, leaving out those that divide the rows nearly as a cheaper one does."""
    kept: list[tuple[Candidate, np.ndarray]] = []
    k, weights = terrain.rules.n_clusters, terrain.weights
    for candidate in sorted(candidates, key=lambda candidate: candidate.cost)[: 12 * count]:
        labels = terrain.arena.costs(candidate.centers).argmin(axis=0)
        overlaps = (np.bincount(labels * k + other, weights, k * k).reshape(k, k) for _, other in kept)
        alike = (1 - min(0.04, 0.4 / k, len(weights) / 20000)) * weights.sum()
        if all(min(overlap.max(axis=0).sum(), overlap.max(axis=1).sum()) < alike for overlap in overlaps):
            kept.append((candidate, labels))
        if len(kept) == count:
            break
    return [candidate for candidate, _ in kept]


def explore(terrain: Terrain, effort: Effort, given: list[Centers], seed: int, unit: float) -> list[Candidate]:
    """Local optima, from the given starts and then seeded ones. Each task has its own seed.

    `unit` is the unit of weight, for progress messages.
    """
    run = terrain.run

    def start(number: int) -> list[Candidate]:
        if number and run.expired(0.4):
            return []
        rng = np.random.default_rng([seed, 0, number])
        return [
            _descend(
                terrain, Candidate(given[number]) if number < len(given) else seeded(terrain, rng), effort.steps, rng
            )
        ]

    found = [each for some in run.map(start, list(range(max(len(given), effort.starts)))) for each in some]
    run.say(f"best of {len(found)} starts: estimated cost {unit * min(each.cost for each in found):.6g}")
    history = []
    for number in range(1, effort.rounds + 1 if terrain.rules.n_clusters > 1 else 0):
        history.append(min(each.cost for each in found))
        # A last round is for searches that are still gaining. Free sites have no finish to make up for a miss.
        stalled = number > 2 and history[-1] > (1 - 1e-4) * history[-2] and not terrain.space.finite
        if run.expired(0.5) or history[-1] <= 0 or stalled:
            break
        leaders = best_distinct(terrain, found, max(effort.chains - 2 * (number > 1), 1))
        tasks = [
            (leaders[chain % len(leaders)], np.random.default_rng([seed, number, chain]))
            for chain in range(effort.chains)
        ]
        for some in run.map(lambda task: _chain(terrain, task[0], effort, task[1]), tasks):
            found += some
        run.say(f"swaps, round {number}: estimated cost {unit * min(each.cost for each in found):.6g}")
    return found
