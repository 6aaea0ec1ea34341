"""Valid labels for one table of costs: by a flow, by rounding under shares, or by a packing, with their fallbacks."""

from contextlib import suppress
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from equiclust._run import OutOfTime
from equiclust.constraints.rules import Rules
from equiclust.model.problem import Problem
from equiclust.phases.assignment.closures import Closures
from equiclust.phases.assignment.parameters import AssignmentParameters
from equiclust.phases.base import Status
from equiclust.phases.dual.costs import CostTable
from equiclust.phases.dual.prices import Prices
from equiclust.phases.gap.priced import priced_bound, priced_out
from equiclust.phases.presolve.counts import FeasibleCounts
from equiclust.phases.rounding.core import Placement
from equiclust.phases.rounding.greedy import Labelled, fill
from equiclust.phases.rounding.packing import pack, pack_at_once, pack_by_branching
from equiclust.phases.rounding.rounding import Rounder
from equiclust.phases.rounding.shares import ShareRounder


class Placed(NamedTuple):
    """A valid placement. It and its prices number only the centres in `clusters`, and any others are empty."""

    placement: Placement | Labelled
    clusters: np.ndarray
    prices: Prices

    def counts(self, n_clusters: int) -> np.ndarray:
        """(Classes + loads) × all clusters."""
        counts = np.zeros((len(self.placement.counts), n_clusters))
        counts[:, self.clusters] = self.placement.counts
        return counts

    def labels(self, n_clusters: int) -> Any:
        """Divided rows get a sparse matrix of flows. For rows beyond memory, this takes a pass."""
        placement = self.placement
        if isinstance(placement, Placement) and placement.core.divisible:
            return placement.core.divided(placement.flows, self.clusters, n_clusters)
        return placement.labels(self.clusters)


class Placer:
    """Places a problem's rows at the centres of one table. `rules` are those of a cluster that is used.

    Attributes:
        prices: the best prices so far for all clusters, which hold whichever of them are used.
        always: the rules that every cluster meets, whether it is used or not.
    """

    def __init__(
        self,
        problem: Problem,
        rules: Rules,
        feasible: FeasibleCounts,
        table: CostTable,
        parameters: AssignmentParameters,
    ) -> None:
        self.request, self.rules, self.table, self.parameters = problem.request, rules, table, parameters
        self.rounder = Rounder(self.request, table, parameters.rounding)
        self._problem, self._feasible, self._run = problem, feasible, table.run
        self.all_clusters = np.arange(rules.n_clusters)
        self.always = rules.waived() if self.request.closable else rules
        self.prices = Prices.of(rules)
        self._unit_rows = self.request.countable and not self.request.divisible

    @cached_property
    def closures(self) -> Closures:
        return Closures(self.request, self.rules, self._feasible, self.rounder, self.parameters)

    def bound(self) -> float:
        """The bound of `prices`. It takes a pass, unless an earlier one has seen those prices."""
        bound = self.closures.bound if self.request.closable else priced_bound(self.table, self.rules, self.prices)
        return max(bound, 0.0)

    @property
    def bound_is_free(self) -> bool:
        """Whether `bound` would take no pass."""
        return not self.request.closable and self.prices.by_class.tobytes() in self.table.least_at

    def place(self, warm: Prices | None, preferred: np.ndarray | None, slack: float) -> Placed | None:
        """A good placement from a bounded effort. There is none only for rows that must be packed, or if time is up.

        Args:
            warm: prices for nearby centres.
            preferred: where clusters may be empty, those to try first.
            slack: a flow need come no nearer to the optimum than this fraction of it.
        """
        if not self.request.closable:
            found, self.prices = self._using(self.all_clusters, warm, slack)
            return found
        self.prices = self.closures.prices
        with suppress(OutOfTime):
            for clusters in self.closures.open_sets(preferred):
                if found := self._using(clusters, None)[0]:
                    return found
        return None

    def _rounder_of(self, clusters: np.ndarray) -> Rounder:
        return self.rounder if len(clusters) == len(self.all_clusters) else self.rounder.of_clusters(clusters)

    def _using(self, clusters: np.ndarray, warm: Prices | None, slack: float = 0.0) -> tuple[Placed | None, Prices]:
        """A placement that uses all of these clusters and no others, and the prices that were reached."""
        rules = self.rules if len(clusters) == len(self.all_clusters) else self.rules.of_clusters(clusters)
        rounder = self._rounder_of(clusters)
        placement, prices = None, warm or Prices.of(rules)
        if warm is None and rounder.too_late and self._unit_rows:
            return None, prices
        with suppress(OutOfTime):
            self._run.check()
            if not self.request.countable:
                relaxed = None if rules.free else rounder.relax(rules, warm)
                prices = rounder.start(rules, warm) if relaxed is None else relaxed.prices
                in_doubt = relaxed is not None and not relaxed.converged and not self._run.expired()
                if not (
                    in_doubt
                    and priced_out(rounder.table, rules, self.parameters.runaway, self.parameters.rounding.dual)
                ):
                    placement = pack(rounder, rules, prices, relaxed, partial(self.audited, clusters))
            elif rules.box is not None:
                prices = rounder.start(rules, warm)
                placement, prices = rounder.flow(rules, prices, slack)
            else:
                relaxed = rounder.relax(rules, warm)
                prices, shares = relaxed.prices, ShareRounder(rounder, rules, relaxed)
                placement = shares.best(self._safe_counts(clusters, shares.sizes))
        return None if placement is None else Placed(placement, clusters, prices), prices

    def _safe_counts(self, clusters: np.ndarray, wanted: np.ndarray) -> np.ndarray | None:
        """The feasible counts, if they fit these clusters. Larger ones go to the centres that want more rows."""
        feasible = self._feasible
        if feasible.counts is None or len(clusters) != len(feasible.clusters):
            return None
        if feasible.rules.symmetric and self.rules.symmetric:
            return feasible.counts[:, np.argsort(feasible.counts.sum(axis=0))[np.argsort(np.argsort(wanted))]]
        return feasible.counts if np.array_equal(clusters, feasible.clusters) else None

    def audited(self, clusters: np.ndarray, placement: Placement) -> bool:
        """Whether a placement at these clusters passes the exact audit."""
        return self.request.audit(*self._problem.count(placement.labels(clusters), self._run)).ok

    def place_anyhow(self, insist: bool) -> Placed | Status:
        """Any valid placement, for when `place` found none; or why there is none.

        Without `insist`, a packing is not sought by branch and bound.
        """
        if self._unit_rows:
            clusters = self._feasible.clusters
            rules = self.rules.of_clusters(clusters)
            prices = Prices.of(rules, self.prices.multipliers[:, clusters], self.prices.smoothing)
            table, safe = self._rounder_of(clusters).table, partial(self._safe_counts, clusters)
            return Placed(fill(table, rules, prices.by_class, safe, clusters), clusters, prices)
        found = Status.UNSOLVED if self.request.countable else self._packed(insist)
        return found if isinstance(found, Status) else Placed(found, self.all_clusters, self.prices)

    def _packed(self, insist: bool) -> Placement | Status:
        run, rounder, audited = self._run, self.rounder, partial(self.audited, self.all_clusters)
        if run.overdue() and (placement := pack_at_once(rounder, self.rules, self.prices, audited)):
            return placement
        with suppress(OutOfTime):
            if not run.expired() and priced_out(
                self.table, self.always, self.parameters.runaway, self.parameters.rounding.dual
            ):
                return Status.INFEASIBLE
            if insist:
                closable, seconds = self.request.closable, self.parameters.presolve.seconds(run)
                return pack_by_branching(rounder, self.rules, self.prices, audited, closable, seconds)
        return Status.UNSOLVED
