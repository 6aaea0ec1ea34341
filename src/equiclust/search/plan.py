"""How large the samples are and how long the search runs: decided by the problem's shape, never by the clock."""

from dataclasses import dataclass

import numpy as np

from equiclust.assignment.dual.shortlists import MANY_CENTERS
from equiclust.constraints.rules import Rules
from equiclust.geometry.base import Centers, Space
from equiclust.search.explore import Effort

_STEPS_OF_A_SWAP = 29
# Rows × clusters up to which input is finished until nothing changes; and up to which whole rows make the problem
# quite unlike the fractional one.
_SMALL, _TINY = 30_000, 400


@dataclass(frozen=True, eq=False)
class Settings:
    """What a user may say about the search. `starts` are given centres: the search then only descends from them."""

    seed: int
    starts: tuple[Centers, ...] = ()
    n_init: int | None = None
    coreset_size: int | None = None
    most_steps: int | None = None
    tolerance: float = 3e-5
    effort: float = 1.0


def sample_sizes(space: Space, rules: Rules, width: float, settings: Settings, n_rows: int = 0) -> tuple[int, int]:
    """The rows to search on, and the rows to judge the finalists on. `width` is the number of values in a row."""
    k = rules.n_clusters
    small = max(min(max(3000, 100 * k), max(2**23 // k, 10 * k)), 20 * len(rules.totals))
    small = settings.coreset_size or max(min(small, space.largest_sample), 2 * k, len(rules.totals))
    # Among millions of rows a larger sample is cheap, and places the centres well enough to spare a step on all rows.
    large = min(2**16, 2**21 // k, 2**20 // width) * (1 if space.finite else np.clip(n_rows / 2**21, 1, 4))
    if k >= MANY_CENTERS and not space.finite:
        # A step over shortlists is far cheaper than one on all rows, and each of many centres needs its share of rows.
        large = min(2**17, 2**27 // k, 2**23 // width)
    return small, max(int(large), 2 * small)


def effort_for(
    rules: Rules, n_rows: int, n_sampled: int, oracle_effort: float, finite: bool, settings: Settings
) -> Effort:
    """About ten swaps for each centre, or as many as a budget allows that grows with the data."""
    # The step on all rows that follows counts too.
    steps = min((settings.most_steps or 81) - 1, 80)
    if settings.starts or steps < _STEPS_OF_A_SWAP:
        return Effort(0 if settings.starts else settings.n_init or 1, 0, 0, 0, steps)
    k = rules.n_clusters
    step = n_sampled * k * oracle_effort + 30_000 + 40 * len(rules.totals) * k * k * (not rules.free)
    budget = 15e6 + 5 * n_rows * k * min(oracle_effort, 8)
    wanted = min(2 * k * k, 10 * k, 300)
    if finite:
        budget *= 4
        if rules.free:
            # A trial is a few passes over the table of sites, whatever k is.
            step, wanted = 3 * step / k, min(3 * k * k, 30 * k, 600)
    trials = min(wanted + 12, int(budget / step))
    starts = settings.n_init or (1 if k == 1 and not finite else int(np.clip(trials // 8 * 2, 2, 12)))
    swaps = trials - min(starts, 12)
    chains, rounds = (4, 3) if swaps >= 36 else (2, 2 if swaps >= 8 else int(swaps >= 2))
    return Effort(starts, rounds, chains, swaps // max(chains * rounds, 1), steps)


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


def finishing_for(rules: Rules, n_rows: int, countable: bool, settings: Settings) -> Finishing:
    k, n_classes = rules.n_clusters, len(rules.totals)
    many = n_classes * k * k > 200_000 or np.count_nonzero(~rules.shares) > 50
    blind = bool(many and n_rows <= 2 * n_classes * k) or n_classes > 4000
    cells = n_rows * k
    if cells > _SMALL:
        # Each further step is a dozen passes, which must gain more where a pass is long.
        tolerance = settings.tolerance * (15 if cells > 2**21 and n_rows > 2**16 else 1)
        if blind:
            return Finishing(2, 10 * tolerance, settings.most_steps or 12, blind=True)
        return Finishing(1, tolerance, settings.most_steps or 30)
    steps, tiny = settings.most_steps or 100, cells <= _TINY and not rules.free
    if tiny:
        return Finishing(8, 0.0, steps, 3 if cells <= _TINY / 4 else 1, not settings.starts, blind)
    # A step by flow is cheap, and one by linear program is not.
    by_flow = countable and rules.box is not None and not rules.free
    return Finishing(
        8 if by_flow else 3 if cells <= _SMALL / 6 else 1, 0.0, steps, 1, blind and not settings.starts, blind
    )
