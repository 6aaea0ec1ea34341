"""How much weight the rules on sums force out of the clusters, settled on counts before any centre is sought."""

from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from equiclust._run import OutOfTime, Run
from equiclust.model.outside import OutsideRequest
from equiclust.model.problem import Request
from equiclust.phases.exact.branching import branch_and_bound
from equiclust.phases.exact.core_items import CoreItems
from equiclust.phases.exact.highs import BranchLimits
from equiclust.phases.presolve.counts import FeasibleCounts, counts_test, has_weightless_loads, used_rules
from equiclust.phases.presolve.parameters import DEFAULT_PRESOLVE, PresolveParameters
from equiclust.phases.presolve.refusal import feasible_counts, settle


class ForcedOut(NamedTuple):
    """Counts that leave out little.

    Attributes:
        weight: what they leave out, or inf if none were found.
        least: no valid labels leave out less. It is inf if there are none.
        clusters: those that are used, numbered with the outside cluster as 0.
        counts: classes × those clusters. None where rows must be packed: `weight` is then that of divided rows.
    """

    weight: float
    least: float
    clusters: np.ndarray
    counts: np.ndarray | None = None

    def request(self, inner: Request, most: float, dropped: np.ndarray | None = None) -> OutsideRequest:
        """The engine's request, for which no counts need be sought. See `OutsideRequest` for the arguments."""
        request = OutsideRequest.of(inner, most, dropped)
        rules = request.extended(used_rules(inner)).of_clusters(self.clusters)
        settle(request, FeasibleCounts(self.clusters, rules, self.counts if dropped is None else None))
        return request


def forced_out(
    request: Request, run: Run, insist: bool, parameters: PresolveParameters = DEFAULT_PRESOLVE
) -> ForcedOut:
    """Counts that leave out the least weight found. The limit that the request's `LeaveOut` sets is ignored."""
    unlimited = OutsideRequest.of(request, np.inf)
    all_placed = request.changed(constraints=unlimited.constraints)
    if whole := feasible_counts(all_placed, run, insist=False, parameters=parameters):
        counts = None if whole.counts is None else np.column_stack([np.zeros(len(whole.counts)), whole.counts])
        return ForcedOut(0.0, 0.0, np.r_[0, whole.clusters + 1], counts)
    rules, closable = unlimited.extended(used_rules(request)), request.closable
    everyone, items = np.arange(rules.n_clusters), CoreItems.anywhere(rules)
    # The first option of each item is the outside cluster.
    items = replace(items, first_cost=np.ones(len(items.copies)), extra=-1.0 * (items.center > 0))
    valid = counts_test(request, items, rules)
    with suppress(OutOfTime):
        limits = BranchLimits(parameters.seconds(run, insist), nodes=parameters.outside_nodes)
        found = branch_and_bound(items, rules, valid, limits, run, closable=closable, cutoff=rules.total + 1)
        least = np.inf if found.bound > rules.total + 0.5 else 0.0 if has_weightless_loads(request) else found.bound
        if found.flows is None:
            return ForcedOut(np.inf, least, everyone)
        counts = items.counts_with(found.flows)[: rules.n_classes]
        counts = np.rint(counts) if request.countable else counts
        used = (counts.sum(axis=0) > rules.least / 2) | (everyone == 0) | (not closable)
        return ForcedOut(counts[:, 0].sum(), least, everyone[used], counts[:, used] if request.countable else None)
    return ForcedOut(np.inf, 0.0, everyone)
