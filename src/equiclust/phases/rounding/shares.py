"""Whole rows under shares. Sizes are pinned first, which turns every share into plain bounds on a count."""

import numpy as np

from equiclust.constraints.rules import LEAST, MOST, Rules
from equiclust.phases.dual.prices import Relaxed
from equiclust.phases.dual.relax import reprice
from equiclust.phases.rounding.core import Core, Placement
from equiclust.phases.rounding.dive import dive
from equiclust.phases.rounding.parameters import SizeParameters
from equiclust.phases.rounding.program import Program
from equiclust.phases.rounding.rounding import NeedsRemoteRows, Rounder
from equiclust.phases.rounding.sizes import choose_sizes, spread_within
from equiclust.phases.rounding.soft_rows import SoftShareLoss, pinned, with_hardened_sizes


class ShareRounder:
    """Rounds one relaxed assignment of rows that weigh one unit each."""

    def __init__(self, rounder: Rounder, rules: Rules, relaxed: Relaxed) -> None:
        self._rounder, self._rules, self._relaxed, self._run = rounder, rules, relaxed, rounder.table.run
        self.sizes, self._losses = relaxed.sums.sizes, _SizeLosses(rules, relaxed)
        self._parameters, self._rows_per_cell = rounder.parameters.sizes, rounder.parameters.core.rows_per_cell

    def best(self, safe: np.ndarray | None) -> Placement | None:
        """There is always a placement if `safe` counts are given, which are known to meet the rules."""
        if safe is None:
            return self._near_relaxed(None)
        sizes = safe.sum(axis=0)
        return self._near_relaxed(sizes) or self._with_sizes(sizes) or self._rounder.with_counts(safe)

    def _near_relaxed(self, safe: np.ndarray | None) -> Placement | None:
        rules = self._rules
        if not rules.has_shares:
            return self._rounder.whole(rules, self._relaxed.prices)
        hardened = with_hardened_sizes(rules, self._relaxed.prices.multipliers)
        wanted = spread_within(self.sizes, hardened.least, hardened.most, rules.total)
        placement, is_judged = self._nearest(hardened, wanted, safe)
        if placement is None:
            judged = self._judged(self._rows_per_cell)
            return judged if judged or hardened is rules else self._nearest(rules, wanted, safe)[0]
        value, least, parameters = placement.value(rules), max(self._relaxed.hard, 0), self._parameters
        if is_judged or value * (1 - parameters.good_gap) <= least or self._run.expired():
            return placement
        effort = parameters.effort_if_wide if value * (1 - parameters.wide_gap) > least else 1
        judged = self._judged(np.abs(placement.sizes - wanted), effort)
        return judged if judged and judged.value(rules) < value else placement

    def _nearest(self, rules: Rules, wanted: np.ndarray, safe: np.ndarray | None) -> tuple[Placement | None, bool]:
        """A placement with the first admissible sizes that work, and whether `_judged` had to choose them."""
        tried, losses = [], self._losses if self._losses.soft else None
        if safe is None:
            safe = spread_within(np.full(len(wanted), wanted.mean()), rules.least, rules.most, rules.total)
        for blend in self._parameters.blends:
            self._run.check()
            sizes = choose_sizes(rules, wanted + blend * (safe - wanted), self._parameters, losses=losses)
            if sizes is None or sizes.tolist() in tried:
                continue
            tried.append(sizes.tolist())
            try:
                placement = self._with_sizes(sizes, nearby=True)
            except NeedsRemoteRows:
                # These sizes would move rows to or from a remote cluster, which judged ones as a rule avoid.
                if judged := self._judged(self._rows_per_cell):
                    return judged, True
                placement = self._with_sizes(sizes)
            if placement:
                return placement, False
        return None, False

    def _with_sizes(self, sizes: np.ndarray, nearby: bool = False) -> Placement | None:
        rounder, (rules, start) = self._rounder, pinned(self._rules, self._relaxed.prices, sizes)
        if not rounder.is_small and np.abs(sizes - self.sizes).max() > 2 * self._rows_per_cell:
            start = reprice(rounder.table, rules, start, rounder.grain, rounder.parameters.dual)
        return rounder.whole(rules, start, nearby)

    def _judged(self, moving: np.ndarray | float, effort: int = 1) -> Placement | None:
        """A placement with sizes chosen one by one, each by what the linear program then costs.

        In a small or remote cluster one row more can force in a member of a rare group, or force out an outlier.
        """
        rounder, rules, sizes, parameters = self._rounder, self._rules, self.sizes, self._parameters
        leeway = np.minimum(parameters.small * sizes, parameters.most_moving)
        moving = moving + np.where(sizes < parameters.small * sizes.mean(), leeway, 0)
        core = rounder.core(self._relaxed.prices, 1, moving)
        if core.items.n_options > effort * parameters.most_options:
            return None
        program, solves = rounder.program(core.items, rules), effort * parameters.work // (core.items.n_options + 1)
        if program.relax() == np.inf:
            return None
        judge = _SizeJudge(program, rules, self._losses, solves, parameters)
        if (chosen := choose_sizes(rules, program.sizes(), parameters, judge)) is None:
            return None
        return (None if rules.has_soft else self._dived(core, program, chosen)) or self._with_sizes(chosen)

    def _dived(self, core: Core, program: Program, sizes: np.ndarray) -> Placement | None:
        """A placement with these sizes from the judge's own program, whose last basis is nearly optimal for them."""
        for cluster, size in enumerate(sizes):
            program.pin(cluster, size)
        if program.relax() == np.inf:
            return None
        rules, multipliers = self._rules.pinned(sizes), self._rules.pinned_multipliers(program.multipliers())
        flows = dive(program, rules, multipliers, self._rounder.dive_gap(rules))
        return None if flows is None else self._rounder.finished(core, rules, self._relaxed.prices, flows)


class _SizeLosses:
    """Estimates what each size of a cluster adds to the objective: by making counts whole, and by moving rows."""

    def __init__(self, rules: Rules, relaxed: Relaxed) -> None:
        self._rules, self._prices, self._shared = rules, relaxed.prices, relaxed.sums.shared
        self.soft = SoftShareLoss(rules, relaxed.prices.multipliers)

    def __call__(self, cluster: int, sizes: np.ndarray, wanted: float) -> np.ndarray:
        rules, multipliers = self._rules, self._prices.multipliers[:, cluster]
        bands = np.flatnonzero(rules.shares & np.isfinite(rules.bounds[:, cluster]))
        bounds = rules.bounds[bands, cluster, None]
        exact = bounds - rules.per_size[bands, None] * sizes
        rounded = np.abs(rules.factor[bands, None]) * rules.band_limits(bands, sizes, bounds)
        rounding = multipliers[bands] @ (exact - rounded) + self.soft(cluster, sizes)
        moved, slope = np.abs(sizes - wanted), abs(multipliers[MOST] - multipliers[LEAST])
        return rounding + moved * slope + moved**2 * self._prices.smoothing / (2 * self._shared[cluster] + 1)


class _SizeJudge:
    """Pins each cluster that it is asked about at the size for which the program then costs least.

    The program must have a solution. After so many `solves`, sizes are chosen by their estimated losses alone.
    """

    def __init__(
        self, program: Program, rules: Rules, losses: _SizeLosses, solves: int, parameters: SizeParameters
    ) -> None:
        self._program, self._losses, self._solves = program, losses, solves
        self._good_gap, self._promising = parameters.good_gap / rules.n_clusters, parameters.promising
        self._cost, self._remaining, self._unpinned = program.value, rules.total, set(range(rules.n_clusters))

    def __call__(self, cluster: int, sizes: np.ndarray) -> tuple[int, np.ndarray] | None:
        program = self._program
        self._unpinned.remove(cluster)
        # The program does not make the soft shares' counts whole, so what that adds is estimated.
        last = self._losses.soft(min(self._unpinned), self._remaining - sizes) if len(self._unpinned) == 1 else 0.0
        unseen = self._losses.soft(cluster, sizes) + last
        if self._solves <= 0 or program.run.expired():
            best = int(np.argmin(self._losses(cluster, sizes, sizes[0]) + last)) if self._losses.soft else 0
        else:
            costs: dict[int, float] = {}
            for pick in self._shortlist(cluster, sizes, last):
                costs[pick] = self._cost_at(cluster, sizes[pick])
                if costs[pick] + unseen[pick] <= self._cost * (1 + self._good_gap):
                    break
            best = min(costs, key=lambda each: costs[each] + unseen[each])
            self._cost = costs[best] if best == pick else self._cost_at(cluster, sizes[best])
        self._remaining -= sizes[best]
        return (best, program.sizes()) if self._cost < np.inf else None

    def _cost_at(self, cluster: int, size: float) -> float:
        self._program.pin(cluster, size)
        self._solves -= 1
        return self._program.relax()

    def _shortlist(self, cluster: int, sizes: np.ndarray, further_losses: np.ndarray | float) -> list[int]:
        """The positions of the sizes worth a linear program. `sizes` come nearest first."""
        wanted = self._program.sizes()[cluster]
        losses = self._losses(cluster, sizes, wanted) + further_losses
        promising = np.argsort(losses, kind="stable")[: self._promising]
        below, above = np.flatnonzero(sizes <= wanted)[:2], np.flatnonzero(sizes > wanted)[:2]
        return list(dict.fromkeys(np.r_[promising, below, above].tolist()))
