"""First centres, by greedy k-means++ on the sample."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from equiclust._parameters import Parameters, fraction
from equiclust.coresets.sample import draw, spread_out
from equiclust.data.rows import even_slices
from equiclust.geometry.base import Centers
from equiclust.model.solution import Solution
from equiclust.phases.sampled.descent import SampledProblem


@dataclass(frozen=True)
class SeedingParameters(Parameters):
    """Greedy draws suit free clusters. Plain ones find other shapes, and constraints often favour those."""

    greedy: float = fraction(0.5)  # The chance that a start among few centres is greedy. Among many, all are.
    many_centers: int = 64  # From here on, drawing one centre at a time takes too many passes.
    rounds: int = 16  # Many centres are chosen in this many rounds, each from one matrix product.
    draws_per_center: int = 8  # A round draws this many rows for each centre that it keeps.
    most_costs: int = 2**22  # A round holds at most this many costs, which bounds its memory.
    draws_per_task: int = 64  # A thread prices this many draws at a time.
    time_share: float = fraction(0.25)  # The rounds may take this share of a time limit.


def seeded(sampled: SampledProblem, rng: np.random.Generator, parameters: SeedingParameters) -> Solution:
    """Centres on rows of the sample, after any that are fixed."""
    oracle, fixed, k = sampled.oracle, sampled.space.fixed, sampled.rules.n_clusters
    if len(fixed) == k:
        return Solution(fixed.copy())
    nearest = oracle.costs(fixed).min(axis=0) if len(fixed) else None
    if k >= parameters.many_centers:
        rows = _in_rounds(sampled, k - len(fixed), nearest, rng, parameters)
    else:
        tries = 2 + int(np.log(k)) if rng.random() < parameters.greedy else 1
        rows = spread_out(lambda rows: _costs_at(sampled, rows), sampled.weights, k - len(fixed), tries, rng, nearest)
    centers = oracle.centers_at(rows)
    centers = sampled.space.distinct(np.concatenate([fixed, centers]) if len(fixed) else centers)
    return Solution(centers if sampled.rules.symmetric else _matched_to_room(sampled, centers))


def _costs_at(sampled: SampledProblem, rows: np.ndarray) -> np.ndarray:
    return sampled.oracle.costs(sampled.oracle.centers_at(rows))


def _in_rounds(
    sampled: SampledProblem,
    count: int,
    nearest: np.ndarray | None,
    rng: np.random.Generator,
    parameters: SeedingParameters,
) -> np.ndarray:
    """Rows for many centres. Any that are left when time is up are drawn all at once."""
    weights, chosen = sampled.weights, []
    if nearest is None:
        chosen = draw(weights, 1, rng).tolist()
        nearest = _costs_at(sampled, np.array(chosen))[0]
    at_once = max(
        min(count // parameters.rounds, parameters.most_costs // len(weights) // parameters.draws_per_center), 1
    )
    while len(chosen) < count and not sampled.run.expired(parameters.time_share):
        drawn = draw(weights * nearest, at_once * parameters.draws_per_center, rng)
        parts = [drawn[span] for span in even_slices(len(drawn), -(-len(drawn) // parameters.draws_per_task))]
        savings = [each for part in sampled.run.map(partial(_savings, sampled, nearest), parts) for each in part]
        chosen += drawn[_most_saving(savings, weights, nearest, at_once)].tolist()
        sampled.run.progress(f"choosing first centres: {min(len(chosen), count):,} of {count:,}")
    return np.r_[chosen, draw(weights * nearest, max(count - len(chosen), 0), rng)][:count].astype(np.int64)


def _savings(sampled: SampledProblem, nearest: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Centres × rows: what each row of the sample would save by a centre at each of these rows."""
    costs = _costs_at(sampled, rows)
    return np.maximum(np.subtract(nearest, costs, out=costs), 0, out=costs)


def _most_saving(savings: list[np.ndarray], weights: np.ndarray, nearest: np.ndarray, count: int) -> list[int]:
    """Which of some centres save most, taken one by one. `nearest` is lowered to match.

    A centre saves less as others are taken, so only the one that seems best is priced again (Minoux's lazy greedy).
    """
    gains, saved, taken = np.array([each @ weights for each in savings]), np.zeros_like(nearest), list[int]()
    while len(taken) < count:
        best = int(gains.argmax())
        gains[best] = np.maximum(savings[best] - saved, 0) @ weights
        if gains[best] == gains.max():
            np.maximum(saved, savings[best], out=saved)
            gains[best] = -1
            taken.append(best)
    nearest -= saved
    return taken


def _matched_to_room(sampled: SampledProblem, centers: Centers) -> Centers:
    """The centres that draw the most rows go to the clusters that have the most room."""
    rules, n_fixed = sampled.rules, len(sampled.space.fixed)
    drawn = np.bincount(sampled.oracle.costs(centers).argmin(axis=0), sampled.weights, len(centers))[n_fixed:]
    room = np.where(np.isfinite(rules.bounds), np.abs(rules.bounds), rules.total).sum(axis=0)[n_fixed:]
    order = np.argsort(drawn, kind="stable")[np.argsort(np.argsort(room, kind="stable"))]
    return centers[np.r_[:n_fixed, n_fixed + order]]
