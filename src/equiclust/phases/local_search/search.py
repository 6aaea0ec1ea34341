"""The search among whole rows: cycles of annealing, each crossed with the best division so far."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from equiclust._run import Run
from equiclust.geometry.base import Centers
from equiclust.model.items import Items
from equiclust.phases.local_search.centers import center_model
from equiclust.phases.local_search.cycles import Annealer, Cycle
from equiclust.phases.local_search.division import Division, crossover
from equiclust.phases.local_search.nearness import positions_of
from equiclust.phases.local_search.tuning import (
    BUDGET,
    DESCENDING,
    EASING,
    MELTING,
    REBUILDING,
    REGROUPING,
    SCHEDULE,
    SIFTING,
    Style,
)

# With less work than this, laying the items out for a cycle takes as long as running it.
_LEAST_CYCLE = 4e4
# A first, cold cycle is worth its overhead from this much work on.
_MUCH_WORK = 5e6
# Cycles start no later than this fraction of the time limit, and are planned to take this fraction of what is left.
_LAST_START, _TIME_SHARE = 0.7, 0.6
# Costs that agree to this fraction are as a rule those of one clustering. After so many walks in a row have ended
# there, further ones are not likely to find better.
_SAME_COST, _AGREEING_WALKS = 1e-9, 5


class Search:
    """The best division of some items that has been found, and the means to improve it.

    Attributes:
        best: None until a start has been offered.
    """

    def __init__(self, items: Items, fixed: Centers, seed: int, run: Run) -> None:
        self.items, self.seed, self.run = items, seed, run
        self.model = center_model(items, fixed, run)
        self.best: Division | None = None
        self._gains: list[tuple[float, float]] = []
        self._work, self._cycles = 0.0, 0

    @cached_property
    def positions(self) -> np.ndarray:
        return positions_of(self.items, np.random.default_rng(self.seed))

    @cached_property
    def _annealer(self) -> Annealer:
        return Annealer(self.model, self.positions, self.seed, self.run)

    @property
    def solved(self) -> bool:
        return self.best is not None and self.best.valid

    @property
    def progress(self) -> list[tuple[float, float]]:
        """The work done so far and the best cost of valid labels: after each gain, and at the end."""
        ended_later = self._gains and self._work > self._gains[-1][0]
        return [*self._gains, (self._work, self._gains[-1][1])] if ended_later else list(self._gains)

    def offer(self, found: Division) -> None:
        self.best = found if self.best is None else crossover(self.items, self.best, found, len(self.model.fixed))
        if self.best.valid and (not self._gains or self.best.cost < self._gains[-1][1]):
            self._gains.append((self._work, self.best.cost))
            cost = self.best.cost * self.items.problem.request.census.unit
            self.run.say(f"whole rows, {self._work / 1e6:,.1f} million moves: cost {cost:.8g}")

    def improve(self, starts: Sequence[Division], effort: float, insist: bool = True, relocate: bool = True) -> None:
        """Search from the starts, which need not be valid.

        Args:
            insist: if no valid labels turn up, search again for longer. Otherwise give up after the first hot cycle.
            relocate: whether centres may jump. If not, the search stays cold, and only descends from the starts.
        """
        for start in starts:
            self.offer(start)
        if self._finished:
            return
        if self.items.n_clusters == 1:
            self._walk([], Cycle(DESCENDING, work=0.0, rounds=1))
            return
        work = self._planned_work(effort)
        if work > _MUCH_WORK or not relocate or self.run.expired(_LAST_START):
            starts = self._walk(starts, Cycle(DESCENDING, work * BUDGET.first_share, rounds=2))
        if relocate:
            self._anneal(starts, work, round(SCHEDULE.cycles * effort**0.5), insist)
        longer = max(work / SCHEDULE.cycles, BUDGET.retry_floor)
        for _ in range(BUDGET.retries if insist else 0):
            if self.solved or self.run.overdue():
                break
            self._walk([], Cycle(next(self._styles), min(longer, BUDGET.retry_cap)))
            longer *= BUDGET.retry_factor

    @cached_property
    def _styles(self) -> Iterator[Style]:
        if (items := self.items).mixed:
            packed = self.solved and self.model.width and not items.links and not items.problem.request.closable
            return itertools.cycle(SIFTING if packed else [MELTING, EASING, REBUILDING, EASING])
        if self._alike or self._annealer.n_regions > 1:
            return itertools.repeat(REGROUPING if self._alike else REBUILDING)
        # Among few clusters a tight packing can be beyond greedy insertion, and soft penalties reach other optima.
        return itertools.cycle([REBUILDING, MELTING])

    @property
    def _finished(self) -> bool:
        return self.best is not None and self.best.valid and (self.best.cost == 0 or self.run.expired(_LAST_START))

    @cached_property
    def _alike(self) -> bool:
        """Whether these are means of items that differ only in their place."""
        items = self.items
        return bool(self.model.width) and not items.links and bool((items.amounts == items.amounts[0]).all())

    def _planned_work(self, effort: float) -> float:
        items = self.items
        n_values = self.model.width + 2 * items.amounts.shape[1]
        work = effort * BUDGET.work(len(items), items.n_clusters, n_values, self._alike)
        return min(work, _TIME_SHARE * self.run.remaining * self.run.threads * BUDGET.a_second)

    def _anneal(self, starts: Sequence[Division], work: float, cycles: int, insist: bool) -> None:
        least = _LEAST_CYCLE * SCHEDULE.replicas
        if self._annealer.n_regions > 1:
            least = max(least, SCHEDULE.least_cycle * len(self.items))
        cycles, agreeing = max(min(int(work / least), cycles), 1), 0
        for _ in range(cycles):
            if self._finished or agreeing >= _AGREEING_WALKS or self.run.expired(_LAST_START):
                break
            assert self.best is not None
            before = self.best.cost
            for found in self._walk(starts, Cycle(next(self._styles), work / cycles)):
                same = found.valid and abs(found.cost - before) <= _SAME_COST * before
                agreeing = agreeing + 1 if same else 0
            starts = []
            if not self.solved and not insist:
                break

    def _walk(self, starts: Sequence[Division], cycle: Cycle) -> list[Division]:
        """Run one cycle from the starts in turn, or from the best so far, and offer where each walk ends."""
        assert self.best is not None
        origins, annealer, work = list(starts) or [self.best], self._annealer, cycle.work
        side_by_side = annealer.n_regions == 1 and work >= SCHEDULE.replicas * _LEAST_CYCLE
        count = max(SCHEDULE.replicas if side_by_side else 1, len(origins))
        self._cycles += 1

        def walk(number: int) -> Division:
            own = replace(cycle, work=work / count, name=(self._cycles, number), wanders=self.solved)
            return annealer.run(origins[number % len(origins)], own)

        ends = list(self.run.map(walk, list(range(count))))
        self._work += work
        for found in ends:
            self.offer(found)
        return ends
