"""The search among whole rows: cycles of annealing, each crossed with the best partition so far."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from equiclust.model.partition import Partition
from equiclust.model.solution import SAME_OBJECTIVE, Score
from equiclust.phases.base import Budget
from equiclust.phases.construct.starts import Constructor
from equiclust.phases.local_search.centers import center_kind
from equiclust.phases.local_search.columns import ColumnGeneration
from equiclust.phases.local_search.crossover import crossover
from equiclust.phases.local_search.cycles import Annealer, Cycle
from equiclust.phases.local_search.near import near_items
from equiclust.phases.local_search.parameters import SearchParameters, Style
from equiclust.phases.local_search.pricer import Pricer
from equiclust.phases.local_search.scales import Scales, tiers


class Search:
    """The best partition of some items that has been found from some starts, which need not be valid.

    Args:
        quick: whether to do without the items' positions. That is enough for `mend`.
    """

    def __init__(
        self,
        constructor: Constructor,
        starts: Sequence[Partition],
        budget: Budget,
        parameters: SearchParameters,
        quick: bool = False,
    ) -> None:
        self.items, self._constructor, self._starts, self._quick = constructor.items, constructor, list(starts), quick
        (self._settings, self._run), self._parameters, self._effort = budget, parameters, parameters.effort
        self._kind = center_kind(self.items, self._run)
        self._gains: list[tuple[float, float]] = []
        self._ends: list[Score] = []
        self._work, self._cycles, self._walks, self._agreeing = 0.0, 0, 0, 0
        self.best = starts[0]
        for start in starts:
            self._offer(start)
        self._began_valid, self._struggled = self.best.valid, False

    @cached_property
    def _near(self) -> np.ndarray:
        positions = None if self._quick else self._constructor.positions
        return near_items(self.items, positions, self._parameters.neighborhoods, self._run)

    @cached_property
    def _annealer(self) -> Annealer:
        positions = None if self._quick else self._constructor.positions
        return Annealer(self._kind, positions, self._near, self._parameters, self._run)

    @property
    def progress(self) -> tuple[tuple[float, float], ...]:
        """The work done so far and the objective of the best valid labels: after each gain, and at the end."""
        ended_later = self._gains and self._work > self._gains[-1][0]
        return (*self._gains, (self._work, self._gains[-1][1])) if ended_later else tuple(self._gains)

    def _offer(self, found: Partition) -> None:
        self.best = found if found is self.best else crossover(self.best, found)
        objective = self.best.score.objective
        if self.best.valid and (not self._gains or objective != self._gains[-1][1]):
            self._gains.append((self._work, objective))
            cost = objective * self.items.problem.request.census.unit
            self._run.say(f"whole rows, {self._work / 1e6:,.1f} million moves: cost {cost:.8g}")

    def mend(self, multipliers: np.ndarray | None) -> None:
        """Move only what is needed to make the best start valid, at the least cost that a descent finds."""
        style = self._connected(self._parameters.styles.mending)
        prices = None if multipliers is None else self.items.resources.prices(multipliers)
        style = (
            replace(style, first_penalty=self._parameters.styles.descending.first_penalty) if prices is None else style
        )
        self._walk([], Cycle(style, 0.0, rounds=1, until_valid=True, prices=prices))

    def improve(self, effort: float) -> None:
        """Search for the best partition. With given centres to start from, stay cold and only descend."""
        if self._finished:
            return
        descending = self._connected(self._parameters.styles.descending)
        if self.items.n_labels == 1:
            self._walk([], Cycle(descending, 0.0, rounds=1))
            return
        work, starts, cold = self._planned_work(effort), self._starts, bool(self._settings.starts)
        if len(starts) > self._effort.walks + 1 and not cold:
            # Many starts are compared by a short cycle each, and only the best go on.
            short = Cycle(self._connected(self._parameters.styles.screening), work * self._effort.screening_share)
            ends = self._walk(starts, short, len(self._tiers(self.best)) - 1)
            starts = sorted(ends, key=lambda end: end.score)[: self._effort.walks]
        elif work > self._effort.first_from or cold or self._run.expired(self._effort.last_start):
            starts = self._walk(starts, Cycle(descending, work * self._effort.first_share, rounds=2))
        cycles = max(round((1 if self._regrouping else self._effort.cycles) * effort**0.5), 1)
        if not cold:
            self._anneal(starts, work, cycles)
        if not cold and self._wants_columns(work):
            self._generate_columns(work)
        if not self.best.valid and self._settings.insist:
            self._struggled = True
            self._retry(max(work / self._effort.cycles, self._effort.least_retry))
            if self.best.valid and not cold:
                self._anneal([], work / 2, cycles // 2)
        puzzle = self._struggled and self.best.valid and self._annealer.n_regions == 1
        if (self._restarts or puzzle) and not cold and self._settings.insist:
            most = min(effort * self._effort.spare_work, self._effort.spare_factor * work)
            self._confirm(work / cycles, most - work)

    @property
    def _finished(self) -> bool:
        if not self.best.valid:
            return False
        return self._settings.any_valid or not any(self.best.score) or self._run.expired(self._effort.last_start)

    @cached_property
    def _alike(self) -> bool:
        """Whether these are means of items that differ only in their place, but for a few."""
        items, resources, links = self.items, self.items.resources, self.items.links
        if not self._kind.width or items.soft or items.relations.connected or links.with_one_of:
            return False
        middle = resources.amounts[[int(np.argsort(items.sizes)[len(items) // 2])]].toarray()[0]
        unlike = np.count_nonzero(resources.amounts.data != middle[resources.amounts.indices])
        unlike += (
            len(items) * len(resources) - resources.amounts.nnz + 2 * len(links.apart) + len(items.relations.pins.item)
        )
        return unlike <= self._effort.unlike * len(items)

    @property
    def _tiny(self) -> bool:
        return len(self.items) <= self._effort.tiny_cluster * self.items.n_clusters

    @property
    def _regrouping(self) -> bool:
        return (
            self._alike
            and self.items.closable
            and len(self.items) <= 2 * self._effort.tiny_cluster * self.items.n_clusters
        )

    def _connected(self, style: Style) -> Style:
        """The same style, in which clusters that must be connected do not split if they can do without."""
        connected = self.items.relations.connected
        if connected is None or connected.price < np.inf or self._needs_pieces:
            return style
        return replace(style, piece=np.inf, random_partners=0.0)

    @cached_property
    def _needs_pieces(self) -> bool:
        """Whether the way to valid labels may lead through clusters in pieces, as it does when far rows are tied."""
        items = self.items
        return len(items.relations.nodes.item) > len(items) or not self._constructor.in_one_piece(self.best)

    def _style(self, scales: Scales) -> Style:
        """That of the next cycle."""
        styles, items, connected = self._parameters.styles, self.items, self.items.relations.connected
        turns: Sequence[Style]
        if connected is not None and connected.price == np.inf and not self._needs_pieces:
            turns = styles.connected
        elif scales.of_prices and items.soft:
            turns = [styles.wishes]
        elif items.problem.space.alike and self.best.valid:
            turns = [styles.alike]
        elif items.mixed:
            packed = self._began_valid and self._kind.width and not items.links and not items.closable
            hot, cool = styles.hot_borders, styles.cool_borders
            turns = styles.polishing if packed else [hot, cool, styles.packing, cool]
        elif self._alike:
            turns = [styles.regrouping if self._regrouping else styles.counting]
        else:
            # Among few clusters a tight packing can be beyond greedy insertion, and soft penalties reach other optima.
            turns = [styles.packing] if self._annealer.n_regions > 1 else [styles.packing, styles.hot_borders]
        if not self._struggled:
            return turns[self._cycles % len(turns)]
        # Under a ceiling, rebuilds do best, so they take every other turn.
        ceilings, turn = self._parameters.penalties.ceilings, self._cycles // 2
        style = turns[turn % len(turns)] if self._cycles % 2 == 0 else styles.puzzle
        return replace(style, most_penalty=ceilings[(turn + self._cycles % 2) % len(ceilings)])

    def _planned_work(self, effort: float) -> float:
        items, limits = self.items, self._effort
        n_values = self._kind.width + 2 * items.resources.amounts.nnz / len(items)
        work = effort * limits.work(len(items), items.n_clusters, n_values, self._alike)
        if self._regrouping:
            work *= 1 + limits.bonus_regrouped / max(len(items), limits.few_counted)
        return min(work, limits.time_share * self._run.remaining * self._run.threads * limits.a_second)

    def _tiers(self, partition: Partition) -> list[Scales]:
        return tiers(partition, self._near, self._kind.unit, self._parameters)

    def _anneal(self, starts: Sequence[Partition], work: float, cycles: int) -> None:
        """The higher tiers get their share of the cycles first. A tier ends early once the walks agree."""
        limits = self._effort
        least = limits.least_walk * limits.walks
        if self._annealer.n_regions > 1:
            least = max(least, limits.least_cycle * len(self.items))
        cycles, tier = max(min(int(work / least), cycles), len(self._tiers(self.best))), 0
        for number in range(cycles):
            found, agreed = self._tiers(self.best), self._agreeing >= limits.agreeing_walks
            if self._finished or self._run.expired(limits.last_start) or (agreed and tier >= len(found) - 1):
                break
            tier = min(max(tier + agreed, number * len(found) // cycles), len(found) - 1)
            self._agreeing, before = 0 if agreed else self._agreeing, self.best
            if not starts and self._restarts:
                starts = [self.best, self._constructor.another(self._cycles)]
            ends = self._walk(starts, Cycle(self._style(found[tier]), work / cycles), tier)
            self._ends += [end.score for end in ends]
            self._struggled |= not any(end.valid for end in ends)
            for end in ends:
                self._agreeing = self._agreeing + 1 if _same(end, before) else 0
            self._cycles, starts = self._cycles + 1, []
            if not self.best.valid and not self._settings.insist and number:
                break

    @cached_property
    def _restarts(self) -> bool:
        """Whether some walks begin anew. Connected clusters cannot pass each other, so a walk keeps its layout."""
        items = self.items
        unpinned = not len(items.relations.pins.item) and not self._kind.all_fixed
        return items.links.neighbors is not None and unpinned and self._annealer.n_regions == 1

    def _confirm(self, work: float, spare: float) -> None:
        """Spend spare work on cycles from new starts, until enough end at the best cost."""
        confirming = 0
        while (spare := spare - work) >= 0 and confirming < self._effort.confirming_walks and not self._finished:
            starts = [self._new_start(number) for number in range(self._effort.walks)]
            before = self.best
            ends = self._walk(starts, Cycle(self._style(self._tiers(before)[0]), work))
            confirming = confirming * _same(before, self.best) + sum(_same(end, self.best) for end in ends)
            self._cycles += 1

    def _retry(self, work: float) -> None:
        """Look for any valid labels in ever longer cycles, from the least broken and from a new start side by side."""
        limits = self._effort
        for number in range(limits.retries):
            if self.best.valid or self._run.overdue():
                break
            starts = [self.best, self._new_start(0)] if self._annealer.n_regions == 1 else []
            longer = min(work * limits.retry_growth**number, limits.most_retry)
            self._walk(starts, Cycle(self._style(self._tiers(self.best)[0]), longer))
            self._cycles += 1

    def _new_start(self, number: int) -> Partition:
        """One of the first starts again, or as often one at random."""
        turn, again = divmod(self._cycles + number, 2)
        return self._starts[turn % len(self._starts)] if again else self._constructor.another(self._cycles, number)

    def _walk(self, starts: Sequence[Partition], cycle: Cycle, tier: int = 0) -> list[Partition]:
        """Run one cycle from the starts in turn, or from the best so far, and offer where each walk ends."""
        origins, annealer, limits = list(starts) or [self.best], self._annealer, self._effort
        side_by_side = annealer.n_regions == 1 and cycle.work >= limits.walks * limits.least_walk
        count = max(limits.walks if side_by_side else 1, len(origins))
        each = replace(cycle, work=cycle.work / count, has_answer=self.best.valid)
        each = replace(each, until_valid=cycle.until_valid or self._settings.any_valid)

        def walk(number: int) -> Partition:
            start = origins[number % len(origins)]
            start = start if start.valid else self._constructor.renumbered(start)
            scales, name = self._tiers(start), (self._settings.seed, self._walks, number)
            return annealer.run(start, scales[min(tier, len(scales) - 1)], replace(each, name=name))

        ends = list(self._run.map(walk, list(range(count))))
        self._work += cycle.work
        self._walks += count
        for end in ends:
            self._offer(end)
        return ends

    @property
    def _rugged(self) -> bool:
        """Whether most walks end far from the best, as they do where few labels are valid."""
        near_best = (1 + self._parameters.generation.rugged) * self.best.score.objective
        return 2 * sum(not end.broken and end.objective <= near_best for end in self._ends) < len(self._ends)

    def _wants_columns(self, work: float) -> bool:
        limits = self._parameters.generation
        if work < limits.least_work and not self._rugged:
            return False
        most = limits.rugged_items if self._rugged else limits.tiny_items if self._tiny else limits.few_items
        if self._finished or self._agreeing >= self._effort.agreeing_walks or len(self.items) > most:
            return False
        return (self.best.valid or self._settings.insist) and ColumnGeneration.suits(self.best, self._kind, limits)

    def _generate_columns(self, work: float) -> None:
        """Seek valid clusters one at a time and choose among them."""
        limits, effort = self._parameters.generation, self._settings.effort
        scales, budget = self._tiers(self.best)[0], Budget(self._settings, self._run)
        pricer = Pricer(self._constructor, self._near, self.best, scales, budget, self._parameters)
        generation = ColumnGeneration(pricer, self.best, work, self._run, limits)
        ends, choosing = [], limits.choice_share * work
        if self._rugged and (dived := list(generation.dives(effort))):
            ends = self._descend(sorted(dived, key=lambda start: start.score)[: limits.descents], work)
            choosing = max(choosing, limits.rugged_choice * effort)
        if not self._finished and (found := generation.cheapest(self.best, ends, choosing, self._rugged)) is not None:
            self._descend([found], work)
        self._work += pricer.work

    def _descend(self, starts: Sequence[Partition], work: float) -> list[Partition]:
        """Mend and improve some starts, at the scale of the distances. `work` is that of all cycles."""
        for start in starts:
            self._offer(start)
        style = self._connected(self._parameters.styles.descending)
        work *= len(starts) * self._parameters.generation.descent_share
        return self._walk(starts, Cycle(style, work, early_counts=True), len(self._tiers(self.best)) - 1)


def _same(one: Partition, other: Partition) -> bool:
    """Whether two partitions are valid and have the same score. They are then as a rule the same."""
    alike = abs(one.score.objective - other.score.objective) <= SAME_OBJECTIVE * other.score.objective
    return one.valid and alike and one.score[:-1] == other.score[:-1]
