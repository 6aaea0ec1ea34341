"""One cycle of annealing: all clusters cool together, region by region, and the regions are drawn anew each round."""

import itertools
from dataclasses import dataclass
from functools import partial

import numpy as np

from equiclust._run import Run
from equiclust.model.partition import Partition, recentred
from equiclust.phases.construct.bisection import bisect
from equiclust.phases.local_search.centers import CenterKind
from equiclust.phases.local_search.parameters import SearchParameters, Style
from equiclust.phases.local_search.regions import Region, RegionResult, RegionSearch, Walk
from equiclust.phases.local_search.scales import Scales
from equiclust.phases.local_search.state import STAGE, records


@dataclass(frozen=True)
class Cycle:
    """With no work, a cycle is only its last quench.

    Attributes:
        rounds: the most times that the regions are drawn, if that is less than usual.
        name: sets the random numbers.
        has_answer: whether valid labels are known already. It then forgets those that it meets early on, which are as
            a rule its start, since a crossover needs others.
        early_counts: whether it keeps those all the same.
        until_valid: whether it ends at its first valid labels.
        prices: labels × resources: those that its start is the best answer to, if they are known.
    """

    style: Style
    work: float
    rounds: int | None = None
    name: tuple[int, ...] = ()
    has_answer: bool = False
    early_counts: bool = False
    until_valid: bool = False
    prices: np.ndarray | None = None


class Annealer:
    """Runs cycles on one set of items. Threads may share one. With no `positions`, all clusters are one region."""

    def __init__(
        self, kind: CenterKind, positions: np.ndarray | None, near: np.ndarray, parameters: SearchParameters, run: Run
    ) -> None:
        self._kind, self._items, self._positions, self._near, self._run = kind, kind.items, positions, near, run
        self._parameters, self._schedule = parameters, parameters.schedule
        self.n_regions = self._count_regions()
        self._reserve = self._schedule.last_seconds + (1 - self._schedule.last_moment) * run.remaining

    def _count_regions(self) -> int:
        """One, or an even number, so that two cores finish together."""
        items, schedule, problem = self._items, self._schedule, self._items.problem
        n, k, relations = len(items), items.n_clusters, items.relations
        # The outside cluster and the quotas belong to all clusters at once.
        if self._positions is None or not self._kind.quick or items.outside is not None or problem.quotas is not None:
            return 1
        tied = len(items.links.apart) or len(relations.rules) > 1 or items.links.with_one_of
        if (tied or problem.opening is not None or items.resources.site_low.size) and k <= schedule.undivided_clusters:
            return 1
        fewest, most = schedule.fewest_region_clusters, schedule.most_region_clusters
        if self._kind.width:
            clusters_each = max(schedule.means_region_items * k / n, most)
        else:
            clusters_each = min(max(schedule.region_items * k / n, fewest), most)
        return 2 * round(k / clusters_each / 2) if k > 1.5 * clusters_each else 1

    def run(self, start: Partition, scales: Scales, cycle: Cycle) -> Partition:
        """Where a walk from `start` ends, which may be worse or invalid."""
        rng, items, complete = np.random.default_rng(cycle.name), self._items, self._kind.complete
        penalties = np.zeros(items.resources.low.shape)
        if cycle.prices is not None:
            # Below its price, a bound would be broken by all the items that it now holds back.
            least = cycle.style.first_penalty * scales.of_items.mean()
            penalties = (self._parameters.penalties.over_multipliers * np.abs(cycle.prices) + least) / self._kind.unit
        walk = Walk(start.labels.copy(), start.centers.copy(), scales, penalties)
        rounds = 1 if self.n_regions == 1 and complete else self._count_rounds(cycle)
        for number in range(rounds):
            last = number == rounds - 1 or self._late(cycle)
            scattered = number % 2 == 1 and number < self._schedule.scattered_until * rounds
            cool = partial(self._cool, walk, cycle, number / rounds, (number + 1) / rounds, last)
            # Every region reads the walk as the round found it, so none is written before all are laid out.
            for found in filter(None, list(self._run.map(cool, self._regions(walk, rng, scattered)))):
                walk.take(found)
            if last or not complete or cycle.until_valid:
                walk.centers[:] = recentred(items, walk.labels, walk.centers, self._run)
            if last or (cycle.until_valid and Partition.of(items, walk.labels, walk.centers).valid):
                break
        return Partition.of(items, walk.labels, walk.centers)

    def _late(self, cycle: Cycle) -> bool:
        """Whether to stop cooling. A walk that is still looking for the first valid labels goes on for longer."""
        late = self._run.expired(self._schedule.last_moment)
        return late and (cycle.has_answer or self._run.until_overdue < self._reserve)

    def _too_late(self, cycle: Cycle) -> bool:
        """Whether to give up. Mending is short, and the last chance of an answer, so it may use part of the overrun."""
        if cycle.until_valid and not cycle.work:
            return not self._run.can_spare(self._schedule.audit_seconds)
        return self._run.overdue()

    def _count_rounds(self, cycle: Cycle) -> int:
        affordable = int(cycle.work / len(self._items) / self._schedule.least_round)
        return min(max(affordable, self._schedule.fewest_rounds), cycle.rounds or self._schedule.rounds)

    def _regions(self, walk: Walk, rng: np.random.Generator, scattered: bool) -> list[Region]:
        """Each region is two patches of neighbouring clusters: side by side, or if `scattered` anywhere."""
        k, region = self._items.n_clusters, np.zeros(self._items.n_labels, np.int64)
        if self._positions is not None and self.n_regions > 1:
            counts = np.bincount(walk.labels, minlength=k)
            places = np.column_stack([np.bincount(walk.labels, axis, k) for axis in self._positions.T])
            places = places.astype(float) / np.maximum(counts, 1)[:, None]
            places[counts == 0] = self._positions[rng.integers(len(self._items), size=np.count_nonzero(counts == 0))]
            # Uneven patches keep the cuts from falling in the same places round after round.
            patch = bisect(places, np.ones(k), rng.uniform(0.7, 1.3, 2 * self.n_regions), rng, 1)
            region = (rng.permutation(2 * self.n_regions)[patch] if scattered else patch) // 2
        clusters, members = (_grouped(each, self.n_regions) for each in (region, region[walk.labels]))
        seeds = rng.integers(2**62, size=self.n_regions).tolist()
        return [each for each in map(Region, clusters, members, seeds) if len(each.members)]

    def _cool(
        self, walk: Walk, cycle: Cycle, begin: float, end: float, last: bool, region: Region
    ) -> RegionResult | None:
        """Take one region from one fraction of the cycle to another."""
        if self._too_late(cycle):
            return None
        schedule, n = self._schedule, len(region.members)
        search = RegionSearch(self._kind, self._near, walk, region, cycle.style, self._parameters)
        stage = first_stage(cycle.style, search, self._parameters)
        share = (n / len(self._items) + walk.scales.of_items[region.members].sum() / walk.total_scale) / 2
        work = cycle.work * (end - begin) * share
        count = max(
            int(work / schedule.slice), min(int(schedule.stages * (end - begin)), int(work / schedule.least_stage)), 1
        )
        stage["work"], stage["until_valid"] = work / count, cycle.until_valid
        for first, second in itertools.pairwise(np.linspace(begin, end, count + 1)):
            if self._late(cycle):
                break
            if cycle.has_answer and not cycle.early_counts and first < schedule.wandering_until:
                search.forget()
            self._set_stage(stage, cycle.style, first, second)
            if search.anneal(stage) and cycle.until_valid:
                break
        penalties = search.penalties
        # A surplus here and a shortfall in another region might never meet, so each round mends its own.
        if last or self.n_regions > 1:
            self._quench(search, stage, cycle, min(schedule.quench_work * n, schedule.slice), last)
        return search.result(last, penalties)

    def _set_stage(self, stage: np.ndarray, style: Style, begin: float, end: float) -> None:
        """Set the stage for the part of a cycle between two fractions of it."""
        cooling = min(style.coldest / style.hottest, 1.0)
        stage["hottest"], stage["coldest"] = style.hottest * cooling**begin, style.hottest * cooling**end
        broken = style.broken * min((1 - begin) / (1 - self._schedule.strict_from), 1)
        stage["fall"] = style.rise ** (-broken / (1 - broken))
        stage["width"] = style.width * max(1 - begin / self._schedule.sharp_from, 0) ** 3

    def _quench(self, search: RegionSearch, stage: np.ndarray, cycle: Cycle, work: float, last: bool) -> None:
        """Go on with penalties that only rise, until the labels are valid. The `last` quench also descends."""
        schedule = self._schedule
        stage["rise"], stage["fall"], stage["width"] = self._parameters.penalties.quench_rise, 1.0, 0.0
        coldest = cycle.style.coldest / schedule.quench_chill if last else stage["coldest"]
        stage["hottest"] = stage["coldest"] = coldest
        stage["work"], stage["until_valid"] = work, cycle.until_valid or not last
        stage["focus"] = max(cycle.style.focus, schedule.quench_focus)
        for _ in range(schedule.last_quenches if last else schedule.quenches):
            if search.anneal(stage) or self._too_late(cycle):
                break
        if last:
            stage["work"], stage["recentring"] = 0.0, True
            search.anneal(stage)


def first_stage(style: Style, search: RegionSearch, parameters: SearchParameters) -> np.ndarray:
    """A style's settings as the kernels take them, without the moves that a region has no use for."""
    given = vars(parameters.neighborhoods) | vars(style)
    stage = records(1, STAGE, **{name: given[name] for name in STAGE.names or () if name in given})
    stage["least_penalty"], stage["most_penalty"] = parameters.penalties.least, search.most_penalty
    stage["floor"], stage["fall"] = search.floor, 1.0
    stage["chains"] *= (search.state.pairs["weight"] > 0).any()
    stage["leaving_out"] *= search.state.clusters["outside"][-1]
    return stage


def _grouped(groups: np.ndarray, count: int) -> list[np.ndarray]:
    """The positions of each group's entries, in ascending order."""
    return np.split(np.argsort(groups, kind="stable"), np.cumsum(np.bincount(groups, minlength=count))[:-1])
