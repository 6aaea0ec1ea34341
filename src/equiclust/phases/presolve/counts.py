"""Whether the rules can be met at all, settled before any centre is sought: the answer is a count matrix."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from equiclust._run import OutOfTime, Run
from equiclust.constraints.rules import Rules
from equiclust.model.problem import Request
from equiclust.phases.base import Status
from equiclust.phases.exact.branching import Valid, branch_and_bound, counts_hold, whole_counts_test
from equiclust.phases.exact.core_items import CoreItems
from equiclust.phases.exact.formulation import SUMMING
from equiclust.phases.exact.highs import BranchLimits
from equiclust.phases.presolve.parameters import PresolveParameters
from equiclust.phases.rounding.dive import dive
from equiclust.phases.rounding.parameters import RoundingParameters
from equiclust.phases.rounding.program import Program
from equiclust.phases.rounding.repair import Repairer
from equiclust.phases.rounding.rounding import possible, summed_sides
from equiclust.phases.rounding.sizes import choose_sizes, spread_within, with_admissible_floor
from equiclust.phases.rounding.transport import any_flows


@dataclass(frozen=True, eq=False)
class FeasibleCounts:
    """Some clusters, the rules for using all of those, and counts that meet them.

    The counts are None where rows differ in weight or carry loads: only divided rows are then known to fit.
    """

    clusters: np.ndarray
    rules: Rules
    counts: np.ndarray | None


def used_rules(request: Request) -> Rules:
    """The rules for a cluster that is used. If an empty cluster meets them too, they need no least size."""
    if request.allow_empty and not request.closable:
        return request.rules
    return with_admissible_floor(request.rules, min(request.weight_range.lightest, 1.0))


def has_weightless_loads(request: Request) -> bool:
    """Whether a row may carry a load and no weight."""
    return bool(request.census.loads) and request.weight_range.count < request.census.rows.sum()


def most_clusters(request: Request) -> int:
    """Each cluster that is used needs a row, and one of every group that has a least share."""
    census = request.census
    rows = census.table.by_group(census.units if request.divisible else census.rows)
    shared = [limit.group for _, limit in request.limits if limit.measure == "share" and limit.lower]
    balanced = [limit.group for _, limit in request.limits if limit.measure == "ratio" and limit.lower]
    partitioned = balanced and census.table.codes.min() >= 0
    count = rows[-1] if request.divisible else request.weight_range.count
    return int(min([count, *rows[shared], *(rows[balanced] if partitioned else ())]))


def _reached(rules: Rules, bounds: np.ndarray) -> np.ndarray:
    """For each column of summed bounds, whether all the rows together meet it."""
    error = SUMMING * rules.total * rules.norms
    return ((summed_sides(rules) - error)[:, None] <= bounds).all(axis=0)


def find_counts(request: Request, run: Run, seconds: float, parameters: PresolveParameters) -> FeasibleCounts | Status:
    """Try constructions first, then branch and bound for this many seconds. A status says why there are no counts."""
    rules, k = used_rules(request), request.n_clusters
    if not request.allow_empty and k > most_clusters(request):
        return Status.INFEASIBLE
    if not request.divisible and request.weight_range.heaviest > rules.most.max() * (1 + SUMMING):
        return Status.INFEASIBLE
    with suppress(OutOfTime):
        for clusters in _sets_to_use(request, rules, parameters.next_counts) if request.closable else [np.arange(k)]:
            found = _construct(request, rules, clusters, run, parameters)
            # Where clusters may close, a proof for one set of them says nothing of another.
            if isinstance(found, FeasibleCounts) or (found is Status.INFEASIBLE and not request.closable):
                return found
        return _searched(request, rules, run, seconds)
    return Status.UNSOLVED


def _sets_to_use(request: Request, rules: Rules, next_counts: int) -> Iterator[np.ndarray]:
    """Sets of the clusters with the lowest floors: as many as fit, then one fewer at a time, then ever half as many."""
    asked = (np.maximum(-rules.bounds, 0) / rules.norms[:, None]).sum(axis=0)
    order = np.argsort(asked, kind="stable")
    order = order[rules.least[order] <= rules.most[order]][: most_clusters(request)]
    counts = 1 + np.flatnonzero(_reached(rules, np.cumsum(rules.bounds[:, order], axis=1)))[::-1]
    halved = (int(counts[0]) >> shift for shift in range(32)) if len(counts) else ()
    for count in sorted({*counts[:next_counts], *halved} & {*counts}, reverse=True):
        yield np.sort(order[:count])


def counts_test(request: Request, items: CoreItems, rules: Rules) -> Valid:
    """A test of the flows of `CoreItems.anywhere`. Where rows must be packed, counts prove nothing, and all pass."""
    return whole_counts_test(items, rules, request.closable) if request.countable else lambda flows: True


def _searched(request: Request, rules: Rules, run: Run, seconds: float) -> FeasibleCounts | Status:
    everyone = np.arange(rules.n_clusters)
    if has_weightless_loads(request):
        # Rows of no weight can fill a cluster that counts as empty, so counts rule nothing out.
        return FeasibleCounts(everyone, rules, None)
    if seconds <= 0:
        return Status.UNSOLVED
    items, closable = CoreItems.anywhere(rules), request.closable
    valid = counts_test(request, items, rules)
    found = branch_and_bound(items, rules, valid, BranchLimits(seconds, first=True), run, closable=closable)
    if found.ruled_out:
        return Status.INFEASIBLE
    if found.flows is None:
        # Rows that must be packed need no counts. Whether they fit is settled when they are placed.
        return Status.UNSOLVED if request.countable else FeasibleCounts(everyone, rules, None)
    counts = items.counts_with(found.flows)[: rules.n_classes]
    clusters = np.flatnonzero(counts.sum(axis=0) > rules.least / 2) if closable else everyone
    whole = np.rint(counts[:, clusters]) if request.countable else None
    return FeasibleCounts(clusters, rules.of_clusters(clusters), whole)


def _construct(
    request: Request, rules: Rules, clusters: np.ndarray, run: Run, parameters: PresolveParameters
) -> FeasibleCounts | Status:
    rules = rules.of_clusters(clusters)
    if (rules.least > rules.most * (1 + SUMMING)).any() or not _reached(rules, rules.bounds.sum(axis=1)[:, None]):
        return Status.INFEASIBLE
    if request.countable:
        dealt = _dealt(rules, run, parameters)
        counts = _solved(rules, run, parameters.rounding) if dealt is None else dealt
        return counts if isinstance(counts, Status) else FeasibleCounts(clusters, rules, counts)
    # Under bounds that are alike, every cluster can take an equal part of each row.
    if not rules.symmetric and not possible(rules, run, parameters.rounding):
        return Status.INFEASIBLE
    return FeasibleCounts(clusters, rules, None)


def _dealt(rules: Rules, run: Run, parameters: PresolveParameters) -> np.ndarray | None:
    """Dealing the rows out like cards, class by class, is enough for most requests.

    With many classes, single moves then repair what it breaks. That takes a fraction of a second, where a linear
    program on a thousand classes can take ten.
    """
    k = rules.n_clusters
    for order in _dealing_orders(rules, parameters.dealt_columns):
        dealt_so_far = (np.r_[0, np.cumsum(rules.totals[order])][:, None] + np.arange(k)) // k
        counts = np.diff(dealt_so_far, axis=0)[np.argsort(order)]
        if rules.hold(counts):
            return counts
    if rules.box is not None or counts.size <= parameters.few_counts:
        return None
    repairer = Repairer(CoreItems.anywhere(rules), rules, run, parameters.rounding.dive.repair)
    flows = repairer.mended(counts.ravel().astype(float), np.zeros(rules.bounds.shape))
    return flows.reshape(counts.shape) if flows is not None and rules.hold(flows.reshape(counts.shape)) else None


def _solved(rules: Rules, run: Run, parameters: RoundingParameters) -> np.ndarray | Status:
    """Counts from a flow or a dive. Under shares that takes sizes: even ones, or the least for all but one cluster."""
    items = CoreItems.anywhere(rules)
    if not rules.shares.any():
        return _any_counts(items, rules, run, parameters)
    for target in (np.full(rules.n_clusters, rules.total / rules.n_clusters), np.r_[rules.least[:-1], rules.total]):
        sizes = choose_sizes(rules, spread_within(target, rules.least, rules.most, rules.total), parameters.sizes)
        counts = Status.UNSOLVED if sizes is None else _any_counts(items, rules.pinned(sizes), run, parameters)
        if not isinstance(counts, Status):
            return counts
    return Status.UNSOLVED if possible(rules, run, parameters) else Status.INFEASIBLE


def _dealing_orders(rules: Rules, n_columns: int) -> Iterator[np.ndarray]:
    """Orders of the classes. One that keeps a slot's groups together spreads each of those groups evenly."""
    yield np.arange(len(rules.totals))
    rng = np.random.default_rng(0)
    for slot in np.argsort(-np.bincount(rules.slot), kind="stable")[:n_columns]:
        group = (np.arange(len(rules.slot)) * (rules.slot == slot)) @ rules.members
        yield np.lexsort((rng.random(len(group)), group))


def _any_counts(items: CoreItems, rules: Rules, run: Run, parameters: RoundingParameters) -> np.ndarray | Status:
    if rules.box is not None:
        flows = any_flows(items, rules.box, run, parameters.scaling)
        return Status.INFEASIBLE if flows is None else items.counts_with(flows)
    program = Program(items, rules, run, parameters.dive)
    if program.ruled_out():
        return Status.INFEASIBLE
    flows = dive(program, rules, np.zeros(rules.bounds.shape), gap=0.0) if program.relax() < np.inf else None
    if flows is None or not counts_hold(rules, items.counts_with(flows), closable=False):
        return Status.UNSOLVED
    return np.rint(items.counts_with(flows))
