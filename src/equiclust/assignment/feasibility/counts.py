"""Whether the rules can be met at all, settled before any centre is sought: the answer is a count matrix."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from equiclust._run import Run
from equiclust.assignment.integer.branching import BranchLimits, branch_and_bound, counts_hold
from equiclust.assignment.integer.items import CoreItems
from equiclust.assignment.integer.program import Program
from equiclust.assignment.integer.rounding import possible
from equiclust.assignment.integer.sizes import choose_sizes, spread_within, with_admissible_floor
from equiclust.assignment.integer.transport import transport
from equiclust.constraints.rules import Rules
from equiclust.problem.problem import Request

# Sums of fractional weights that differ by this fraction may be equal.
_ROUNDING = 1e-12


@dataclass(frozen=True, eq=False)
class FeasibleCounts:
    """Some clusters, the rules for using all of those, and counts that meet them.

    The counts are None where rows weigh differently: only the divisible problem is then known to be feasible.
    """

    clusters: np.ndarray
    rules: Rules
    counts: np.ndarray | None


class Impossible(Exception):
    """It is proved that no counts meet the rules."""


def used_rules(request: Request) -> Rules:
    """The rules for a cluster that is used, or that may be empty at no gain."""
    if request.allow_empty and not request.closable:
        return request.rules
    return with_admissible_floor(request.rules, min(request.weight_range.lightest, 1.0))


def most_clusters(request: Request) -> int:
    """Each cluster that is used needs a row, and one of every group that has a least share."""
    census = request.census
    rows = census.table.by_group(census.units if request.divisible else census.rows)
    shared = [limit.group for _, limit in request.limits if limit.measure == "share" and limit.lower]
    balanced = [limit.group for _, limit in request.limits if limit.measure == "ratio" and limit.lower]
    partitioned = balanced and census.table.codes.min() >= 0
    count = rows[-1] if request.divisible else request.weight_range.count
    return int(min([count, *rows[shared], *(rows[balanced] if partitioned else ())]))


def find_counts(request: Request, run: Run, seconds: float) -> FeasibleCounts | None:
    """Try constructions first, then branch and bound for this many seconds. None means that the answer is unknown."""
    rules, k = used_rules(request), request.n_clusters
    if not request.allow_empty and k > most_clusters(request):
        raise Impossible
    if not request.divisible and request.weight_range.heaviest > rules.most.max():
        raise Impossible
    if not request.closable:
        if feasible := _construct(request, rules, np.arange(k), run):
            return feasible
    else:
        # As many clusters as can be had, those that ask least first.
        order = np.argsort(rules.least, kind="stable")
        order = order[rules.least[order] <= rules.most[order]]
        most = min(int((np.cumsum(rules.least[order]) <= rules.total).sum()), most_clusters(request))
        for count in sorted({*range(most, max(most - 8, 0), -1), *(most >> shift for shift in range(32))} - {0})[::-1]:
            try:
                if feasible := _construct(request, rules, np.sort(order[:count]), run):
                    return feasible
            except Impossible:
                continue
    return _searched(request, rules, run, seconds) if seconds > 0 else None


def _searched(request: Request, rules: Rules, run: Run, seconds: float) -> FeasibleCounts | None:
    items, closable = CoreItems.anywhere(rules.totals, rules.n_clusters), request.closable

    def valid(flows: np.ndarray) -> bool:
        return counts_hold(rules, items.counts_with(flows), closable)

    found = branch_and_bound(items, rules, valid, BranchLimits(seconds, first=True), run, closable=closable)
    if found.ruled_out:
        raise Impossible
    if found.flows is None:
        return None
    counts = np.rint(items.counts_with(found.flows))
    clusters = np.flatnonzero(counts.any(axis=0)) if closable else np.arange(rules.n_clusters)
    return FeasibleCounts(clusters, rules.of_clusters(clusters), counts[:, clusters] if request.countable else None)


def _construct(request: Request, rules: Rules, clusters: np.ndarray, run: Run) -> FeasibleCounts | None:
    rules, k = rules.of_clusters(clusters), len(clusters)
    if (
        (rules.least > rules.most).any()
        or not rules.least.sum() <= rules.total * (1 + _ROUNDING)
        or rules.most.sum() < rules.total * (1 - _ROUNDING)
    ):
        raise Impossible
    even = spread_within(np.full(k, rules.total / k), rules.least, rules.most, rules.total)
    items = CoreItems.anywhere(rules.totals, k)
    if not request.countable:
        if not rules.hold(np.outer(rules.totals, even / rules.total)) and not possible(rules, run):
            raise Impossible
        return FeasibleCounts(clusters, rules, None)

    # Dealing the rows out like cards, class by class, is enough for most requests.
    for order in _dealing_orders(rules):
        dealt = np.diff((np.r_[0, np.cumsum(rules.totals[order])][:, None] + np.arange(k)) // k, axis=0)
        if rules.hold(dealt := dealt[np.argsort(order)]):
            return FeasibleCounts(clusters, rules, dealt)
    if not rules.shares.any():
        counts = _any_counts(items, rules, run)
        return None if counts is None else FeasibleCounts(clusters, rules, counts)
    for target in (even, spread_within(np.r_[rules.least[:-1], rules.total], rules.least, rules.most, rules.total)):
        try:
            sizes = choose_sizes(rules, target)
            if sizes is not None and (counts := _any_counts(items, rules.pinned(sizes), run)) is not None:
                return FeasibleCounts(clusters, rules, counts)
        except Impossible:
            continue  # for these sizes only
    if not possible(rules, run):
        raise Impossible
    return None


def _dealing_orders(rules: Rules) -> Iterator[np.ndarray]:
    """Orders of the classes. One that keeps a slot's groups together spreads each of those groups evenly."""
    yield np.arange(len(rules.totals))
    rng = np.random.default_rng(0)
    for slot in np.argsort(-np.bincount(rules.slot), kind="stable")[:4]:
        group = (np.arange(len(rules.slot)) * (rules.slot == slot)) @ rules.members
        yield np.lexsort((rng.random(len(group)), group))


def _any_counts(items: CoreItems, rules: Rules, run: Run) -> np.ndarray | None:
    if rules.box is not None:
        flows = transport(items, rules.box, np.zeros(items.counts.shape), np.zeros(rules.n_clusters), run).flows
        if flows is None:
            raise Impossible
        return items.counts_with(flows)
    program = Program(items, rules, run)
    if program.ruled_out():
        raise Impossible
    flows = program.dive()
    if flows is None or not counts_hold(rules, items.counts_with(flows), closable=False):
        return None
    return np.rint(items.counts_with(flows))
