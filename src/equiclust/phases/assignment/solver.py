"""The best labels for fixed centres, with a proven lower bound."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from equiclust._errors import TimeLimitError
from equiclust._run import OutOfTime, Run
from equiclust.data.rows import ArrayRows
from equiclust.geometry.base import Centers
from equiclust.model.problem import Problem, Request
from equiclust.model.solution import Solution
from equiclust.phases.assignment.closures import Closures, roomy
from equiclust.phases.dual.costs import CostTable
from equiclust.phases.dual.prices import Prices
from equiclust.phases.exact.branching import BranchLimits, branch_and_bound, counts_hold
from equiclust.phases.gap.priced import priced_bound, priced_out
from equiclust.phases.gap.tightening import tightened
from equiclust.phases.presolve.advice import Trial
from equiclust.phases.presolve.causes import packing_cause
from equiclust.phases.presolve.counts import used_rules
from equiclust.phases.presolve.refusal import PATIENCE, error_for, refusal, require_counts
from equiclust.phases.rounding.core import Core, Placement
from equiclust.phases.rounding.greedy import Labelled, fill
from equiclust.phases.rounding.packing import NoPacking, audit_of, pack, pack_in_haste, pack_somehow
from equiclust.phases.rounding.rounding import Rounder, wants_smoothing
from equiclust.phases.rounding.shares import ShareRounder
from equiclust.phases.rounding.ties import Thresholds

# A gap that is not worth narrowing unasked.
GOOD_GAP = 1e-3
# A gap that is closed, as far as floats can tell.
_CLOSED_GAP = 1e-9
# Prices that prove less than this fraction of the cost at moved centres are found afresh.
_STALE = 0.99
# Advice on packing is tested on the rows themselves up to so many rows × centres, which takes about a second.
_TRIED_COSTS = 2_000_000


@dataclass(frozen=True)
class UnaskedBranching:
    """The limits on a branch and bound that the caller did not ask for. They keep it to about a second.

    Attributes:
        costs: the most rows × centres for which it is considered.
        options_a_gap: it may have so many options for each `GOOD_GAP` in the gap, and at most `options`.
        work: the most nodes × options, and at most `nodes`.
    """

    costs: int = 150_000
    options_a_gap: int = 150
    options: int = 1500
    work: int = 20_000
    nodes: int = 500

    def limits(self, n_options: int, gap: float, seconds: float) -> BranchLimits | None:
        if n_options > min(self.options, self.options_a_gap * gap / GOOD_GAP):
            return None
        return BranchLimits(seconds, GOOD_GAP / 2, min(self.work // (n_options + 1), self.nodes))


_UNASKED = UnaskedBranching()


class GaveUp(Exception):
    """A short effort found no way to pack the rows. `prices` are those that it reached, for all clusters."""

    def __init__(self, centers: Centers, prices: Prices) -> None:
        super().__init__()
        self.prices = prices
        self.solution = Solution(centers, multipliers=prices.multipliers, steps=0, smoothing=prices.smoothing)


def spread(multipliers: np.ndarray, clusters: np.ndarray, n_clusters: int) -> np.ndarray:
    """Rules × all clusters, from the multipliers of some. The others have none."""
    if multipliers.shape[1] == n_clusters:
        return multipliers
    of_all = np.zeros((len(multipliers), n_clusters))
    of_all[:, clusters] = multipliers
    return of_all


@dataclass(frozen=True, eq=False)
class Solved:
    """A valid assignment.

    Attributes:
        clusters: the centres that `placement` and `prices` speak of. Any others are empty.
        prove: gives the `first_bound`, which can take a pass.
        tighten: gives a better bound from that and the cost, which can take many.
    """

    placement: Placement | Labelled
    clusters: np.ndarray
    prices: Prices
    prove: Callable[[], float]
    tighten: Callable[[float, float], float] = lambda bound, _: bound
    n_clusters: int = 0

    @cached_property
    def first_bound(self) -> float:
        """A true bound that is quick to find, for deciding whether more work can pay."""
        return max(self.prove(), 0.0)

    @cached_property
    def bound(self) -> float:
        """No valid assignment to the same centres costs less."""
        return self.tighten(self.first_bound, self.cost)

    @property
    def cost(self) -> float:
        return self.placement.cost

    @property
    def first_gap(self) -> float:
        return 1 - self.first_bound / self.cost if self.cost > 0 else 0.0

    @cached_property
    def labels(self) -> Any:
        """Divided rows have a sparse matrix of flows, rows × all `n_clusters`."""
        if isinstance(self.placement, Placement) and self.placement.core.divisible:
            return self.placement.core.divided(self.placement.flows, self.clusters, self.n_clusters)
        return self.placement.labels(self.clusters)

    def multipliers(self, n_clusters: int) -> np.ndarray:
        """Rules × all clusters."""
        return spread(self.prices.multipliers, self.clusters, n_clusters)


class Solver:
    """Assigns one problem's rows to any centres. Making one raises if the request cannot be met."""

    def __init__(self, problem: Problem, run: Run) -> None:
        self.problem, self.run, self._request = problem, run, problem.request
        wants_smoothing(problem.request.rules, len(problem.rows))
        self._trial = packing_trial(problem)
        self.feasible = require_counts(problem.request, run, self._trial)
        self._everyone = np.arange(problem.request.n_clusters)
        self.rules = (
            self.feasible.rules if len(self.feasible.clusters) == len(self._everyone) else used_rules(self._request)
        )
        self._fillable = self._request.countable and not self._request.divisible
        # How long a pass takes, once that has come to matter.
        self._pass_seconds = 0.0
        # The rules that hold for every cluster, whether it is used or not.
        self._always = self.rules.waived() if self._request.closable else self.rules

    def table(self, centers: Centers) -> CostTable:
        return CostTable(self.problem.space, self.problem.rows, self._request.merged, centers, self.run)

    def prices_of(self, solution: Solution) -> Prices | None:
        """A solution's prices, if it has any for these rules."""
        if solution.multipliers is None or solution.multipliers.shape != self.rules.bounds.shape:
            return None
        return Prices.of(self.rules, solution.multipliers, solution.smoothing)

    def solve(
        self,
        centers: Centers,
        warm: Prices | None = None,
        *,
        among: np.ndarray | None = None,
        incumbent: Any = None,
        thorough: bool = False,
        exact: bool = False,
        insist: bool = True,
        slack: float = 0.0,
    ) -> Solved:
        """Assign the rows.

        Args:
            warm: prices for nearby centres.
            among: where clusters may be empty, those to prefer.
            incumbent: valid labels. The answer costs no more than they do at these centres.
            thorough: add a short branch and bound if the gap is wide.
            exact: go on to the optimum.
            insist: for rows that differ in weight or carry loads, search until a packing is found or ruled out.
                Otherwise `GaveUp` is raised after a short effort.
            slack: a flow need come no nearer to the optimum than this fraction of it.
        """
        table = self.table(centers)
        if warm is not None and warm.multipliers.shape != self.rules.bounds.shape:
            warm = None
        if self._request.closable:
            closures = self._closures(table)
            found, prices = self._with_closures(table, closures, among), closures.prices
            prove: Callable[[], float] = lambda: closures.bound  # noqa: E731
        else:
            found, prices = self._using(table, self._everyone, warm, slack)
            prove = partial(priced_bound, table, self.rules, prices)
        if incumbent is not None:
            given = Labelled(incumbent, self.problem.cost(centers, incumbent, self.run))
            if found is None or given.cost < found.cost:
                found = Solved(given, self._everyone, prices, prove)
        found = replace(
            found or self._last_resort(table, prices, insist),
            prove=prove,
            tighten=partial(tightened, self._request, self.rules, table, prices),
            n_clusters=len(centers),
        )

        wanted = exact or (thorough and table.cells <= _UNASKED.costs)
        if wanted and not self.run.expired() and found.first_gap > (_CLOSED_GAP if exact else GOOD_GAP):
            with suppress(OutOfTime):
                return self._branched(table, found, prices, exact)
        return found

    def bound(self, centers: Centers, near: Solved | Prices, cost: float | None = None) -> float:
        """A bound for some centres, from a solution or prices for nearby ones. `cost` is that of valid labels."""
        table, prices = self.table(centers), near.prices if isinstance(near, Solved) else near
        cost = near.cost if cost is None and isinstance(near, Solved) else cost
        if not self.run.can_spare(self._pass_seconds):
            return 0.0
        if self._request.closable:
            closures = self._closures(table)
            prices, bound = closures.prices, closures.bound
        else:
            bound = priced_bound(table, self.rules, prices)
            if (cost is None or bound < _STALE * cost) and not self.run.expired():
                # Where groups lie far apart, a small move of the centres leaves the prices far behind.
                prices = Rounder(self._request, table).start(self.rules, prices)
                bound = max(bound, priced_bound(table, self.rules, prices))
        return bound if cost is None else tightened(self._request, self.rules, table, prices, bound, cost)

    def roomy(self, clusters: np.ndarray) -> bool:
        """Whether these clusters could take all the weight, if it were divisible. With no time to tell, they cannot."""
        with suppress(OutOfTime):
            return roomy(self.rules, clusters, self.run)
        return False

    def _closures(self, table: CostTable) -> Closures:
        return Closures(self._request, self.rules, self.feasible, table)

    def _with_closures(self, table: CostTable, closures: Closures, among: np.ndarray | None) -> Solved | None:
        with suppress(OutOfTime):
            for clusters in closures.open_sets(among):
                if found := self._using(table, clusters, None)[0]:
                    return found
        return None

    def _using(
        self, table: CostTable, clusters: np.ndarray, warm: Prices | None, slack: float = 0.0
    ) -> tuple[Solved | None, Prices]:
        """A solution with only these clusters, and the prices that were reached.

        With the clusters of the feasible counts, there is none only for rows that must be packed, or if time is up.
        """
        everyone = len(clusters) == len(self._everyone)
        rules = self.rules if everyone else self.rules.of_clusters(clusters)
        rounder = Rounder(self._request, table if everyone else table.of_clusters(clusters))
        placement, prices = None, warm or Prices.of(rules)
        if warm is None and rounder.too_late and self._fillable:
            return None, prices
        with suppress(OutOfTime):
            self.run.check()
            if not self._request.countable:
                relaxed = None if rules.free else rounder.relax(rules, warm)
                prices = rounder.start(rules, warm) if relaxed is None else relaxed.prices
                if relaxed is None or relaxed.converged or self.run.expired() or not priced_out(rounder.table, rules):
                    placement = pack(rounder, rules, prices, relaxed, partial(self._audited, clusters))
            elif rules.box is not None:
                prices = rounder.start(rules, warm)
                placement, prices = rounder.flow(rules, prices, slack)
            else:
                relaxed = rounder.relax(rules, warm)
                prices, shares = relaxed.prices, ShareRounder(rounder, rules, relaxed)
                placement = shares.best(self._safe_counts(clusters, shares.sizes))
        if placement is None:
            return None, prices
        return Solved(placement, clusters, prices, partial(priced_bound, rounder.table, rules, prices)), prices

    def _safe_counts(self, clusters: np.ndarray, wanted: np.ndarray) -> np.ndarray | None:
        """The feasible counts, if they fit these clusters. Larger ones go to the centres that want more rows."""
        counts = self.feasible.counts
        if counts is None or len(clusters) != len(self.feasible.clusters):
            return None
        if self.rules.symmetric:
            return counts[:, np.argsort(counts.sum(axis=0))[np.argsort(np.argsort(wanted))]]
        return counts if np.array_equal(clusters, self.feasible.clusters) else None

    def _audited(self, clusters: np.ndarray, placement: Placement) -> bool:
        return self._request.audit(*self.problem.count(placement.labels(clusters), self.run)).ok

    def _last_resort(self, table: CostTable, prices: Prices, insist: bool) -> Solved:
        """Any valid assignment, where rounding gave none."""
        request, clusters = self._request, self.feasible.clusters
        prove = partial(priced_bound, table, self._always, prices)
        if self._fillable:
            rules, among = (
                self.feasible.rules,
                table if len(clusters) == len(self._everyone) else table.of_clusters(clusters),
            )
            prices = Prices.of(rules, prices.multipliers[:, clusters], prices.smoothing)
            began = self.run.elapsed
            labelled = fill(among, rules, prices.by_class, partial(self._safe_counts, clusters), clusters)
            self._pass_seconds = self.run.elapsed - began
            return Solved(labelled, clusters, prices, prove)
        placement = None if request.countable else self._packed(Rounder(request, table), prices, insist)
        if placement is None:
            raise TimeLimitError(
                f"No way to place the rows within the bounds was found in {self.run.elapsed:.1f} s, and none was ruled "
                "out. Raise time_limit, or leave more room between the bounds."
            )
        return Solved(placement, self._everyone, prices, prove)

    def _packed(self, rounder: Rounder, prices: Prices, insist: bool) -> Placement | None:
        audited = partial(self._audited, self._everyone)
        if self.run.overdue() and (placement := pack_in_haste(rounder, self.rules, prices, audited)):
            return placement
        try:
            if not self.run.expired() and priced_out(rounder.table, self._always):
                raise NoPacking
            if not insist:
                raise GaveUp(rounder.table.centers, prices)
            return pack_somehow(
                rounder, self.rules, prices, audited, self._request.closable, PATIENCE.seconds(self.run)
            )
        except OutOfTime:
            return None
        except NoPacking:
            cause = packing_cause(self._request)
            raise error_for(refusal(self._request, self.run, cause, self._trial, insist)) from None

    def _branched(self, table: CostTable, found: Solved, prices: Prices, exact: bool) -> Solved:
        """The paper's program with sizes free, over every option that could be part of a cheaper assignment.

        An assignment costs at least the bound of any prices plus the reduced costs of the options that it takes.
        """
        request, rounder, run = self._request, Rounder(self._request, table), self.run
        slack = found.cost * (1 + _CLOSED_GAP) - priced_bound(table, self._always, prices)
        width = slack / (1.0 if request.countable else request.weight_range.lightest)
        core = Core(table, Thresholds(prices.by_class, width, grain=rounder.grain), request.divisible)
        limits = (
            BranchLimits(run.remaining)
            if exact
            else _UNASKED.limits(core.items.n_options, found.first_gap, run.remaining)
        )
        if limits is None:
            return found

        def holds(flows: np.ndarray) -> bool:
            return counts_hold(self.rules, core.items.counts_with(flows), request.closable)

        audited = partial(self._audited, self._everyone)
        valid = holds if request.countable else audit_of(core, self.rules, audited)
        best = branch_and_bound(
            core.items, self.rules, valid, limits, run, closable=request.closable, cutoff=found.cost
        )
        bound = max(found.first_bound, best.bound)
        if best.flows is not None:
            placement = (
                rounder.realise(core, self.rules, prices, best.flows)
                if request.countable
                else Placement(core, best.flows)
            )
            if placement and placement.cost < found.cost and (request.divisible or audited(placement)):
                found = replace(found, placement=placement, clusters=self._everyone, prices=prices)
        return replace(found, prove=lambda: bound)


def packing_trial(problem: Problem) -> Trial | None:
    """A test of advice on the rows themselves, where that is quick and the engine sees all of the rules."""
    few = isinstance(problem.rows, ArrayRows) and len(problem.rows) * problem.request.n_clusters <= _TRIED_COSTS
    return partial(_packs, problem) if few and not problem.links and not problem.featureless else None


def _packs(problem: Problem, request: Request, run: Run) -> bool:
    """Whether a short effort packs the rows under another request, with some of them as centres."""
    assert isinstance(problem.rows, ArrayRows)
    rows = np.linspace(0, len(problem.rows) - 1, request.n_clusters).astype(np.int64)
    centers = problem.space.centers_at(problem.rows.points[rows], rows)
    with suppress(GaveUp, TimeLimitError):
        Solver(replace(problem, request=request), run).solve(centers, insist=False)
        return True
    return False
