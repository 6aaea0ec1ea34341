"""Soft passes among many centres, in which each row looks only at the few that are cheapest for it.

Making a row's list takes its cost at every centre, so most of this module decides when that can be avoided. Prices
found this way are only a starting point. Labels and bounds always come from the full costs.
"""

import numpy as np

from equiclust.data.rows import ArrayRows, even_slices, total
from equiclust.geometry.base import Centers
from equiclust.phases.dual.costs import KEPT_CELLS, CostTable, two_least
from equiclust.phases.dual.listed import LENGTH, KnownCosts, ListedBlock, ListRule, crowded, lists_of, price_gains
from equiclust.phases.dual.parameters import ShortlistParameters
from equiclust.phases.dual.softmin import HARD, SOFT
from equiclust.phases.dual.sums import SoftPass, SoftSums, n_hessian_blocks


class Shortlists:
    """A `SoftPass` over a table of costs. Lists are made again before many rows could miss a centre."""

    # Whether it can serve an ε far above the useful one, by passes over all centres.
    any_smoothing = True

    def __init__(self, table: CostTable, parameters: ShortlistParameters) -> None:
        self._table, self._parameters, rows = table, parameters, table.rows
        self.blocks: list[ListedBlock] = []
        assert isinstance(rows, ArrayRows)
        some = np.arange(len(rows)) if rows.weights is None else np.flatnonzero(rows.weights)
        # Evenly spaced rows could all be of one kind, in data that repeat with a period.
        some = np.sort(np.random.default_rng(0).choice(some, min(parameters.checked_rows, len(some)), replace=False))
        weights, loads = (None if each is None else each[some] for each in (rows.weights, rows.loads))
        self._checked_rows = ArrayRows(rows.points[some], rows.classes[some], weights, loads)
        self._checked_weight = len(some) if weights is None else float(weights.sum())
        self._check_at(table.centers)

    def _check_at(self, centers: Centers) -> None:
        table = CostTable(self._table.space, self._checked_rows, self._table.classes, centers, self._table.run)
        self._checked = list(table.map(lambda block: block))

    def _margin(self, prices: np.ndarray) -> float:
        """About how far a row's second-best centre lies above its best. It is infinite if there is no such scale."""
        margins = costs = 0.0
        for block in self._checked:
            choice, best, second = two_least(block.reduced_costs(prices))
            margins += float(np.sum(second - best, where=second < np.inf))
            costs += float(block.weights @ block.costs[choice, np.arange(len(choice))])
        return max(margins, self._parameters.least_margin * costs) / self._checked_weight or np.inf

    def useful_smoothing(self, prices: np.ndarray) -> float:
        """The highest ε at which the usual row spreads over no more centres than it lists."""
        return self._parameters.most_softness * self._margin(prices)

    def _rule(self, prices: np.ndarray, smoothing: float) -> ListRule:
        alike = self._parameters.alike * self._margin(prices)
        if alike == np.inf or prices.shape[1] <= LENGTH:
            return ListRule(prices, smoothing)
        any_crowded = any(len(crowded(block, alike)[0]) for block in self._checked)
        return ListRule(prices, smoothing, alike if any_crowded else 0.0)

    def _list(self, prices: np.ndarray, smoothing: float) -> None:
        table, rule, self.blocks = self._table, self._rule(prices, smoothing), []
        self.blocks = list(table.rows.map(lambda block: ListedBlock(table, block, rule), table.run))
        self._cover(prices)
        self._list_checked_rows(rule)
        narrow = sum(np.count_nonzero(block.lists.widths < smoothing) for block in self.blocks)
        self._narrow = narrow > self._parameters.doubtful_share * len(table.rows)
        # Rows that are tied at a low ε are near-duplicates, and their random lists serve as well as all centres would.
        self._dense = self._narrow and smoothing > self._parameters.dense_softness * self._margin(prices)
        self._listed_prices, self._listed_smoothing, self._last_smoothing = prices.copy(), smoothing, smoothing

    def _cover(self, prices: np.ndarray) -> None:
        """Add each centre that few rows list to the lists of the rows that are cheapest for it.

        Otherwise a remote centre could not reach a least size at any price, and its price would fall without end.
        """
        table, parameters, k = self._table, self._parameters, prices.shape[1]
        listed = total(block.listed_mass(k) for block in self.blocks)
        rarest = np.argsort(listed, kind="stable")[: int(parameters.most_covered * k)]
        rare = rarest[listed[rarest] < parameters.cover * listed.mean() / LENGTH]
        if not len(rare):
            return
        count = int(parameters.cover * len(table.rows) / k) + 1
        found = list(table.run.map(lambda block: block.cheapest_for(table, rare, prices, count), self.blocks))
        losses = np.hstack([each for _, each in found])
        limits = np.partition(losses, count - 1, axis=1)[:, count - 1, None]
        for block, (positions, own) in zip(self.blocks, found, strict=True):
            which, at = np.nonzero((own <= limits) & (own < np.inf))
            block.offer(table, positions[which, at], rare[which])

    def _regret(self, prices: np.ndarray) -> float:
        """How much more the checked rows pay for keeping to their lists, for a unit of weight."""
        regret = 0.0
        for block, center in zip(self._checked, self._checked_lists, strict=True):
            reduced = block.reduced_costs(prices)
            regret += np.sum(np.take_along_axis(reduced, center.T, axis=0).min(axis=0) - reduced.min(axis=0))
        return regret / self._checked_weight

    def _list_checked_rows(self, rule: ListRule) -> None:
        self._checked_lists = [lists_of(block, rule).center for block in self._checked]
        self._first_regret = self._regret(rule.prices)
        self._far_loss = self._parameters.overshoot * self._margin(rule.prices)
        self._overshoots_left = self._parameters.most_overshoots

    def _overshoot(self, prices: np.ndarray, smoothing: float) -> float:
        """What the lists lose for a unit of weight, if these prices seem to have overshot. Otherwise 0.

        New lists would be wasted on such prices, and be poor for the next. The loss is taken off the dual instead, so
        that the line search steps back.
        """
        lost = 0.0 if self._dense else self._regret(prices) - self._first_regret
        if lost <= max(self._far_loss, smoothing):
            self._overshoots_left = self._parameters.most_overshoots
            return 0.0
        self._overshoots_left -= 1
        return lost if self._overshoots_left >= 0 else 0.0

    def _closed(self, prices: np.ndarray) -> list[np.ndarray]:
        """Each block's `closed` at these prices."""
        gains = price_gains(prices - self._listed_prices, self._table.n_classes)
        return [block.closed_after(gains) for block in self.blocks]

    def _in_doubt(self, closed: list[np.ndarray], smoothing: float, least_move: float) -> list[np.ndarray]:
        safety = self._parameters.safety * smoothing
        limits = (np.maximum(block.lists.widths - safety, least_move * smoothing) for block in self.blocks)
        return [each > limit for each, limit in zip(closed, limits, strict=True)]

    def _renew(self, closed: list[np.ndarray], stale: list[np.ndarray], prices: np.ndarray, smoothing: float) -> None:
        rule = self._rule(prices, smoothing)

        def renew(at: int) -> None:
            self.blocks[at].closed = closed[at]
            self.blocks[at].renew(self._table, stale[at], rule)

        list(self._table.run.map(renew, range(len(self.blocks))))
        self._listed_prices = prices.copy()
        if any(each.any() for each in stale):
            self._cover(prices)
            self._list_checked_rows(rule)

    def _update(self, prices: np.ndarray, smoothing: float) -> None:
        parameters = self._parameters
        if self._dense:
            if smoothing <= parameters.dense_softness * self._margin(prices):
                self._list(prices, smoothing)
        elif self._narrow and smoothing < self._listed_smoothing / parameters.retry:
            # Many rows listed a random few of the centres that were alike at that ε, and a lower one tells them apart.
            self._list(prices, smoothing)
        else:
            closed = self._closed(prices)
            stale = self._in_doubt(closed, smoothing, parameters.least_move)
            if sum(map(np.count_nonzero, stale)) > parameters.doubtful_share * len(self._table.rows):
                self._renew(closed, stale, prices, smoothing)

    def renew_in_doubt(self, prices: np.ndarray) -> None:
        """Renew every list that is in doubt, for the last ascent.

        The narrowest lists go stale first, and one price that is wrong for that makes the core problem much larger.
        """
        if self.blocks and not self._dense:
            closed, smoothing = self._closed(prices), self._last_smoothing
            self._renew(closed, self._in_doubt(closed, smoothing, 1.0), prices, smoothing)

    def known_costs(self) -> KnownCosts | None:
        """What the lists tell of the costs. Rounding among several classes needs rows that no list has."""
        if not self.blocks or self._dense or self._table.n_classes > 1:
            return None
        blocks = {block.start: block for block in self.blocks}
        return KnownCosts(blocks, self._listed_prices, self._parameters.safety * self._last_smoothing)

    def __call__(self, prices: np.ndarray, smoothing: float) -> SoftSums:
        lost = 0.0
        if not self.blocks:
            self._list(prices, smoothing)
        elif not (lost := self._overshoot(prices, smoothing)):
            self._update(prices, smoothing)
        self._last_smoothing = smoothing
        if self._dense:
            return self._table.soft_sums(prices, smoothing)
        shape, k = (self._table.n_classes, len(prices) - self._table.n_classes), prices.shape[1]

        def of_blocks(span: slice) -> SoftSums:
            sums = SoftSums(*shape, k)
            for block in self.blocks[span]:
                block.add_to(sums, prices, smoothing)
            return sums

        # Each task fills a Hessian of its own, which must not take longer than its rows do.
        n_options = sum(block.shares.size for block in self.blocks)
        n_tasks = min(n_options // (n_hessian_blocks(*shape) * k * k) + 1, len(self.blocks))
        sums = total(self._table.run.map(of_blocks, even_slices(len(self.blocks), n_tasks)))
        sums.scalars[[SOFT, HARD]] -= lost * sums.sizes.sum()
        return sums


class MovingShortlists(Shortlists):
    """The same for centres that move. Lists are kept for as long as a few rows show that little is lost by them.

    A unit of weight may lose `tolerance` times ε, or `negligible` if that is more.
    """

    any_smoothing = False
    tolerance, negligible = 1.0, 0.0

    def _list(self, prices: np.ndarray, smoothing: float) -> None:
        super()._list(prices, smoothing)
        # The centres move by the lists, so there is no pass without them.
        self._dense = False

    def _update(self, prices: np.ndarray, smoothing: float) -> None:
        if self._regret(prices) > self._first_regret + max(self.tolerance * smoothing, self.negligible):
            self._list(prices, smoothing)

    def follow(self, centers: Centers) -> None:
        old = self._table
        self._table = table = CostTable(old.space, old.rows, old.classes, centers, old.run)
        self._check_at(centers)
        # What the lists lose at the next prices is the work of the centres.
        self._overshoots_left = 0
        list(table.run.map(lambda block: block.measure(table), self.blocks))


def worth_listing(n_rows: int, n_centers: int, parameters: ShortlistParameters) -> bool:
    return n_centers >= parameters.fewest_centers and n_rows * n_centers > KEPT_CELLS and n_rows <= parameters.most_rows


def quickest_pass(table: CostTable, parameters: ShortlistParameters) -> SoftPass:
    """Rows that lie elsewhere send back sums, and never their lists."""
    listed = isinstance(table.rows, ArrayRows) and worth_listing(len(table.rows), len(table.centers), parameters)
    return Shortlists(table, parameters) if listed and table.rows.factors is None else table.soft_sums
