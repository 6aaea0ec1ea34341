"""One cycle of annealing: all clusters cool together, region by region, and the regions are drawn anew each round."""

import itertools
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from equiclust._run import Run
from equiclust.phases.local_search.annealing import PLAN
from equiclust.phases.local_search.centers import CenterModel
from equiclust.phases.local_search.division import Division
from equiclust.phases.local_search.nearness import bisect, nearest_items
from equiclust.phases.local_search.regions import RegionResult, RegionSearch, Walk
from equiclust.phases.local_search.tuning import PENALTIES, SCHEDULE, STEPS, Style

# The work in one call of the kernel: about 50 ms, which is how long the clock and Ctrl-C wait.
_SLICE = 1e6
# A call with less work than this is mostly overhead.
_LEAST_STAGE = 1e4
# A quench has this much work for each item, and is so many times colder than the end of a cycle.
_QUENCH_WORK, _QUENCH_CHILL = 20, 4
# The last round of a cycle may take so many times the quenches of the others.
_LAST_QUENCHES = 5
# Cooling stops at this fraction of the time limit, which leaves time for the quench, the bound and the audit.
_LAST_MOMENT = 0.85
# A walk with no valid labels yet also uses the grace beyond the limit, but for so many seconds.
_LAST_SECONDS = 0.2
# No item's scale is below this fraction of the median, or items that lie on their centres would be frozen.
_LEAST_SCALE = 0.02
# Items whose rivals may be anywhere stay in one region, up to this many clusters.
_RIVALS_CLUSTERS = 256


@dataclass(frozen=True)
class Cycle:
    """`name` sets the random numbers. A cycle that `wanders` forgets the valid labels that it meets early on."""

    style: Style
    work: float
    rounds: int = SCHEDULE.rounds
    name: tuple[int, ...] = ()
    wanders: bool = False


class _Task(NamedTuple):
    clusters: np.ndarray
    members: np.ndarray
    seed: int


class Annealer:
    """Runs cycles on one set of items. Threads may share one."""

    def __init__(self, model: CenterModel, positions: np.ndarray, seed: int, run: Run) -> None:
        self._model, self._items, self._positions, self._seed, self._run = model, model.items, positions, seed, run
        self._near = nearest_items(self._items, positions, STEPS.near_items, run)
        self.n_regions = self._count_regions()
        self._reserve = _LAST_SECONDS + (1 - _LAST_MOMENT) * run.remaining

    def _count_regions(self) -> int:
        """One, or an even number, so that two cores finish together."""
        n, k = len(self._items), self._items.n_clusters
        if not self._model.quick or (self._items.apart.nnz and k <= _RIVALS_CLUSTERS):
            return 1
        fewest, most = SCHEDULE.region_clusters
        if self._model.width:
            clusters_each = max(SCHEDULE.means_region_items * k / n, most)
        else:
            clusters_each = min(max(SCHEDULE.region_items * k / n, fewest), most)
        return 2 * round(k / clusters_each / 2) if k > 1.5 * clusters_each else 1

    def run(self, start: Division, cycle: Cycle) -> Division:
        """Where a walk from `start` ends. It may be worse, or invalid."""
        rng, model = np.random.default_rng([self._seed, *cycle.name]), self._model
        walk = Walk(start.labels.copy(), start.centers.copy(), self._scales(start), np.zeros(self._items.low.shape))
        rounds = 1 if self.n_regions == 1 and model.complete else self._count_rounds(cycle)
        for number in range(rounds):
            last = number == rounds - 1 or self._late(cycle)
            scattered = number % 2 == 1 and number < SCHEDULE.scattered_until * rounds
            cool = partial(self._cool, walk, cycle, number / rounds, (number + 1) / rounds, last)
            # Every region reads the walk as the round found it, so none is written before all are laid out.
            for found in filter(None, list(self._run.map(cool, self._tasks(walk, rng, scattered)))):
                walk.take(found)
            if last or not model.complete:
                walk.centers[:] = model.settled(walk.labels, walk.centers)
            if last:
                break
        return Division.of(self._items, walk.labels, walk.centers)

    def _late(self, cycle: Cycle) -> bool:
        """Whether to stop cooling. A walk that is still looking for the first valid labels goes on for longer."""
        return self._run.expired(_LAST_MOMENT) and (cycle.wanders or self._run.until_overdue < self._reserve)

    def _count_rounds(self, cycle: Cycle) -> int:
        affordable = int(cycle.work / len(self._items) / SCHEDULE.least_round)
        return min(max(affordable, SCHEDULE.fewest_rounds), cycle.rounds)

    def _scales(self, division: Division) -> np.ndarray:
        usual = (division.costs / np.maximum(np.bincount(division.labels, minlength=len(division.costs)), 1))[
            division.labels
        ]
        scales = (usual + usual[self._near].mean(axis=1)) / 2
        if not scales.any():
            return np.full(len(scales), self._model.unit)
        return np.maximum(scales, _LEAST_SCALE * np.median(scales[scales > 0]))

    def _tasks(self, walk: Walk, rng: np.random.Generator, scattered: bool) -> list[_Task]:
        """Each region is two patches of neighbouring clusters: side by side, or if `scattered` anywhere."""
        k, region = self._items.n_clusters, np.zeros(self._items.n_clusters, np.int64)
        if self.n_regions > 1:
            counts = np.bincount(walk.labels, minlength=k)
            places = np.column_stack([np.bincount(walk.labels, axis, k) for axis in self._positions.T])
            places = places.astype(float) / np.maximum(counts, 1)[:, None]
            places[counts == 0] = self._positions[rng.integers(len(self._items), size=np.count_nonzero(counts == 0))]
            # Uneven patches keep the cuts from falling in the same places round after round.
            patch = bisect(places, np.ones(k), rng.uniform(0.7, 1.3, 2 * self.n_regions), rng, 1)
            region = (rng.permutation(2 * self.n_regions)[patch] if scattered else patch) // 2
        clusters, members = (_grouped(each, self.n_regions) for each in (region, region[walk.labels]))
        seeds = rng.integers(2**62, size=self.n_regions).tolist()
        return [task for task in map(_Task, clusters, members, seeds) if len(task.members)]

    def _cool(self, walk: Walk, cycle: Cycle, begin: float, end: float, last: bool, task: _Task) -> RegionResult | None:
        """Take one region from one fraction of the cycle to another."""
        if self._run.overdue():
            return None
        region = RegionSearch(self._model, self._near, walk, *task, cycle.style.first_penalty)
        plan = _plan(cycle.style, walk.scales[task.members].max() / self._model.unit)
        share = (len(task.members) / len(self._items) + walk.scales[task.members].sum() / walk.total_scale) / 2
        work = cycle.work * (end - begin) * share
        stages = max(int(work / _SLICE), min(int(SCHEDULE.stages * (end - begin)), int(work / _LEAST_STAGE)), 1)
        plan["work"] = work / stages
        for first, second in itertools.pairwise(np.linspace(begin, end, stages + 1)):
            if self._late(cycle):
                break
            if cycle.wanders and first < SCHEDULE.wandering_until:
                region.forget()
            _set_stage(plan, cycle.style, first, second)
            region.anneal(plan)
        penalties = region.penalties
        # A surplus here and a shortfall in another region might never meet, so each round mends its own.
        if last or self.n_regions > 1:
            self._quench(region, plan, min(_QUENCH_WORK * len(task.members), _SLICE), last)
        return region.result(last, penalties)

    def _quench(self, region: RegionSearch, plan: np.ndarray, work: float, last: bool) -> None:
        """Go on with penalties that only rise, until the labels are valid. The `last` quench also descends."""
        plan["rise"], plan["fall"], plan["width"] = PENALTIES.quench_rise, 1.0, 0.0
        plan["hottest"] = plan["coldest"] = SCHEDULE.coldest / _QUENCH_CHILL if last else plan["coldest"]
        plan["work"], plan["until_valid"] = work, not last
        for _ in range(SCHEDULE.quenches * (_LAST_QUENCHES if last else 1)):
            if region.anneal(plan) or self._run.overdue():
                break
        if last:
            plan["work"], plan["recentring"] = 0.0, True
            region.anneal(plan)


def _plan(style: Style, largest_scale: float) -> np.ndarray:
    settings = vars(STEPS) | vars(style) | {"least_penalty": PENALTIES.least, "piece": PENALTIES.piece}
    settings["most_penalty"] = PENALTIES.most * largest_scale
    return np.array([tuple(settings.get(name, 0) for name in PLAN.names or ())], PLAN)


def _set_stage(plan: np.ndarray, style: Style, begin: float, end: float) -> None:
    """Set the plan for the part of a cycle between two fractions of it."""
    cooling = SCHEDULE.coldest / style.hottest
    plan["hottest"], plan["coldest"] = style.hottest * cooling**begin, style.hottest * cooling**end
    broken = style.broken * min((1 - begin) / (1 - SCHEDULE.strict_from), 1)
    plan["fall"] = style.rise ** (-broken / (1 - broken))
    plan["width"] = style.width * max(1 - begin / SCHEDULE.sharp_from, 0) ** 3


def _grouped(groups: np.ndarray, count: int) -> list[np.ndarray]:
    """The positions of each group's entries, in ascending order."""
    return np.split(np.argsort(groups, kind="stable"), np.cumsum(np.bincount(groups, minlength=count))[:-1])
