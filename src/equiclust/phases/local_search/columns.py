"""Column generation: valid clusters are sought one at a time under prices, and a partition is chosen among them.

Where the rules are tight, few partitions are valid and they lie far apart, so a walk of all labels seldom meets a good
one. A single valid cluster is far easier to find.
"""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from equiclust._run import Run
from equiclust.model.partition import Partition
from equiclust.phases.exact_items.partitioning import Rows, cheapest_choice, smoothed_prices
from equiclust.phases.local_search.centers import CenterKind
from equiclust.phases.local_search.parameters import Generation
from equiclust.phases.local_search.pricer import Columns, Pricer
from equiclust.phases.local_search.state import NONE

# In usual items, the error that sums of amounts may have.
_ROUNDING = 1e-9


class _Master(NamedTuple):
    """The linear relaxation over some columns, of which the least reduced cost comes first."""

    columns: Columns
    reduced: np.ndarray
    rows: Rows
    prices: np.ndarray


class ColumnGeneration:
    """Its rows are the items, then the kinds of cluster, and then the sites if they differ in more than their place."""

    def __init__(self, pricer: Pricer, best: Partition, work: float, run: Run, limits: Generation) -> None:
        self._pricer, self._work, self._run, self._limits, items = pricer, work, run, limits, best.items
        self._items = items
        self._n, of_kind, scale = len(items), np.bincount(pricer.kind_of), pricer.scales.mean()
        self._kinds = slice(self._n, self._n + len(of_kind))
        room = np.r_[np.ones(self._n, np.int64), of_kind, np.ones(pricer.n_sites, np.int64)]
        exact = np.arange(len(room)) < (self._n if items.problem.request.allow_empty else self._kinds.stop)
        self._reach = limits.reach * np.r_[pricer.scales, np.full(len(room) - self._n, scale * pricer.usual)]
        self._smoothing = limits.smoothing * scale
        self._steps = int(min(limits.share * work / limits.rounds / self._n, limits.most_steps * pricer.usual))

        own, prices = pricer.columns_of(best), np.zeros(len(room))
        prices[: self._n] = best.paid[best.labels] / np.bincount(best.labels)[best.labels] / pricer.unit
        self._found = [own]
        root = _Master(own, np.zeros(len(own.costs)), Rows(room, exact, self._n, items.n_clusters), prices)
        self._root = self._generated(root, limits.rounds)

    @staticmethod
    def suits(best: Partition, kind: CenterKind, limits: Generation) -> bool:
        """Whether the clusters are small, and each is valid and costs the same whatever the others are."""
        items, problem, n_used = best.items, best.items.problem, len(np.unique(best.labels))
        tied = items.soft or len(items.relations.pins.item) or problem.quotas is not None or problem.space.alike
        small = n_used > 2 and len(items) <= limits.largest_cluster * n_used
        return small and not tied and kind.quick and not problem.featureless

    def _rows_of(self, columns: Columns) -> np.ndarray:
        """Columns × their rows, with NONE where a column has fewer."""
        sites = self._kinds.stop + columns.sites if self._pricer.n_sites else np.full(len(columns.sites), NONE)
        return np.c_[columns.members, self._n + columns.kinds, sites]

    def _matrix(self, columns: Columns) -> sparse.csc_array:
        rows = self._rows_of(columns)
        starts = np.r_[0, np.cumsum(np.count_nonzero(rows != NONE, axis=1))]
        return sparse.csc_array((np.ones(starts[-1]), rows[rows != NONE], starts), (len(self._reach), len(rows)))

    def _fit(self, columns: Columns, room: np.ndarray) -> np.ndarray:
        return np.r_[room > 0, True][self._rows_of(columns)].all(axis=1)

    def _distinct(self, columns: Columns) -> Columns:
        """The cheapest of each set of columns that have the same rows."""
        sites = columns.sites if self._pricer.n_sites else 0
        order, keys = np.argsort(columns.costs, kind="stable"), columns.keys + columns.kinds + self._kinds.stop * sites
        return columns.at(order[np.unique(keys[order], return_index=True)[1]])

    def _priced(self, columns: Columns, rows: Rows, prices: np.ndarray, smoothing: float, most: int) -> _Master:
        matrix = self._matrix(columns)
        prices = smoothed_prices(matrix, columns.costs, rows, prices, self._reach, smoothing, self._limits.partitioning)
        reduced = columns.costs - prices @ matrix
        order = np.argsort(reduced, kind="stable")[:most]
        return _Master(columns.at(order), reduced[order], rows, prices)

    def _drawn(self, master: _Master, noise: float) -> np.ndarray:
        """The columns in a random order, in which those of low reduced cost tend to come first."""
        return np.argsort(master.reduced - noise * self._smoothing * self._pricer.rng.gumbel(size=len(master.reduced)))

    def _generated(self, master: _Master, rounds: int) -> _Master:
        """Seek columns for the items that are still open, and update the prices, in turn."""
        rows, room = master.rows, master.rows.room
        most = self._limits.priced_columns * int(room[: self._n].sum())
        for _ in range(rounds):
            if self._run.expired(self._limits.last_moment):
                break
            prices = np.where(room[: self._n], master.prices[: self._n], -np.inf)
            good = master.columns.at(self._drawn(master, 1.0)[: most // 4])
            new = self._pricer.around(good, prices, room[self._kinds] > 0, self._steps)
            self._found.append(new)
            columns = self._distinct(master.columns.joined(new.at(self._fit(new, room))))
            master = self._priced(columns, rows, master.prices, self._smoothing, most)
        return master

    def _leaves_room(self, columns: Columns, room: np.ndarray) -> np.ndarray:
        """For each column, whether the other open items would then add up to what the other clusters can hold."""
        resources, kinds = self._items.resources, self._pricer.first_of_kind
        left = room[: self._n] @ resources.amounts - (self._matrix(columns)[: self._n].T @ resources.amounts).toarray()
        low, high = np.maximum(resources.low[kinds], resources.least), np.minimum(resources.high[kinds], resources.most)
        if self._items.closable:
            low, high = np.minimum(low, 0), np.maximum(high, 0)
        least, most = (room[self._kinds] @ side - side[columns.kinds] for side in (low, high))
        return ((least - _ROUNDING <= left) & (left <= most + _ROUNDING)).all(axis=1)

    def _dive(self, noise: float) -> list[Columns]:
        """Fix a few columns and generate others for the remaining items, until none fits."""
        master, taken, limits = self._root, [], self._limits
        while len(master.reduced) and not self._run.expired(limits.last_moment):
            room, order = master.rows.room.copy(), self._drawn(master, noise)
            for _ in range(int(limits.dive_step * room[: self._n].sum() / self._pricer.usual) + 1):
                if len(order):
                    first = master.columns.at(order[: self._n])
                    taken.append(first.at(self._leaves_room(first, room).argmax(axis=0, keepdims=True)))
                    rows = self._rows_of(taken[-1])
                    room[rows[rows != NONE]] -= 1
                    order = order[self._fit(master.columns.at(order), room)]
            if not room[: self._n].any() or not room[self._kinds].any():
                break
            left = master.rows._replace(room=room)
            master = _Master(master.columns.at(order), master.reduced[order], left, master.prices)
            master = self._generated(master, limits.dive_rounds)
        return taken

    def dives(self, effort: float) -> Iterator[Partition]:
        """The labels from some dives. Where the last items of one fit no column, its labels are as a rule invalid."""
        limits = self._limits
        most_work = self._pricer.work + min(effort * limits.dive_work, limits.dive_share * self._work)
        for noise in itertools.islice(itertools.cycle(limits.dive_noises), limits.most_dives):
            if self._pricer.work < most_work and (taken := self._dive(noise)):
                yield self._pricer.partition(Columns.joined(*taken))

    def cheapest(self, best: Partition, others: Sequence[Partition], work: float, rugged: bool) -> Partition | None:
        """A partition into the columns found and the clusters of some partitions, if one seems cheaper than `best`."""
        own, limits, master = self._pricer.columns_of(best), self._limits, self._root
        upper = own.costs.sum() if best.valid and np.count_nonzero(own.members != NONE) == self._n else np.inf
        for factor in limits.sharpening:
            master = self._priced(
                master.columns, master.rows, master.prices, factor * self._smoothing, len(master.reduced)
            )
        known = own.joined(*map(self._pricer.columns_of, others))
        columns = self._distinct(known.joined(*self._found))
        reduced = np.where(
            np.isin(columns.keys, known.keys), -np.inf, columns.costs - master.prices @ self._matrix(columns)
        )
        columns = columns.at(np.argsort(reduced, kind="stable")[: limits.final_columns])
        if not len(columns.costs):
            return None
        matrix, rows, prices = self._matrix(columns), master.rows, master.prices
        # Far from the relaxation HiGHS takes many seconds at its root, whereas the work of the tree search is bounded.
        parameters = replace(limits.partitioning, most_depth=rows.most_columns) if rugged else limits.partitioning
        with self._run.within(limits.choice_time):
            chosen = cheapest_choice(matrix, columns.costs, rows, prices, upper, work, self._run, parameters)
        return self._pricer.partition(columns.at(chosen)) if len(chosen) else None
