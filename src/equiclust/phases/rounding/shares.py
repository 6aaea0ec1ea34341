"""Whole rows under shares. Sizes are pinned first, which turns every share into plain bounds on a count."""

from dataclasses import dataclass

import numpy as np

from equiclust._parameters import Parameters, fraction
from equiclust._run import Run
from equiclust.constraints.rules import LEAST, MOST, Rules
from equiclust.phases.dual.prices import Relaxed
from equiclust.phases.dual.relax import reprice
from equiclust.phases.rounding.core import Placement
from equiclust.phases.rounding.program import Program
from equiclust.phases.rounding.rounding import CORE, Remote, Rounder
from equiclust.phases.rounding.sizes import choose_sizes, spread_within
from equiclust.phases.rounding.soft_rows import SoftShareLoss, pinned, with_firm_sizes


@dataclass(frozen=True)
class SizeChoice(Parameters):
    """How the clusters' sizes are chosen."""

    # The steps from the relaxed sizes towards sizes that are known to work, taken while no whole counts are found.
    blends: tuple[float, ...] = (0, 0.003, 0.01, 0.03, 0.1, 0.3, 0.6, 1)
    costly: float = fraction(3e-4)  # If the nearest sizes add this part to the cost, linear programs judge others.
    most_options: int = 20_000  # On a larger core, those programs take too long.
    work: int = 400_000  # Options × programs in all. The smallest clusters, where a size matters most, come first.
    dear: float = fraction(0.05)  # If the nearest sizes add this part to the cost, a better choice can save about 1%.
    effort_if_dear: int = 8  # The core and the work may then be this many times as large.
    promising: int = 4  # A cluster tries this many sizes of least estimated loss, beside the nearest on each side.
    small: float = fraction(0.25)  # A cluster below this part of the mean size may change by this part of itself.
    most_moving: int = 40  # It may change by at most this many rows, which keeps the core small.


_CHOICE = SizeChoice()


class ShareRounder:
    """Rounds one relaxed assignment of rows that weigh one unit each."""

    def __init__(self, rounder: Rounder, rules: Rules, relaxed: Relaxed) -> None:
        self._rounder, self._rules, self._relaxed, self._run = rounder, rules, relaxed, rounder.table.run
        self.sizes, self._losses = relaxed.sums.sizes, _SizeLosses(rules, relaxed)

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
        firm = with_firm_sizes(rules, self._relaxed.prices.multipliers)
        wanted = spread_within(self.sizes, firm.least, firm.most, rules.total)
        placement, is_judged = self._nearest(firm, wanted, safe)
        if placement is None:
            return self._judged(CORE.rows_per_cell) or (
                None if firm is rules else self._nearest(rules, wanted, safe)[0]
            )
        value, least = placement.value(rules), max(self._relaxed.hard, 0)
        dear = value * (1 - _CHOICE.dear) > least
        if is_judged or value * (1 - _CHOICE.costly) <= least or self._run.expired():
            return placement
        judged = self._judged(np.abs(placement.sizes - wanted), _CHOICE.effort_if_dear if dear else 1)
        return judged if judged and judged.value(rules) < value else placement

    def _nearest(self, rules: Rules, wanted: np.ndarray, safe: np.ndarray | None) -> tuple[Placement | None, bool]:
        """A placement with the first admissible sizes that work, and whether they had to be judged."""
        tried = []
        if safe is None:
            safe = spread_within(np.full(len(wanted), wanted.mean()), rules.least, rules.most, rules.total)
        for blend in _CHOICE.blends:
            self._run.check()
            sizes = choose_sizes(
                rules, wanted + blend * (safe - wanted), losses=self._losses if self._losses.soft else None
            )
            if sizes is None or sizes.tolist() in tried:
                continue
            tried.append(sizes.tolist())
            try:
                placement = self._with_sizes(sizes, nearby=True)
            except Remote:
                # These sizes would move rows to or from a remote cluster, which judged ones as a rule avoid.
                if judged := self._judged(CORE.rows_per_cell):
                    return judged, True
                placement = self._with_sizes(sizes)
            if placement:
                return placement, False
        return None, False

    def _with_sizes(self, sizes: np.ndarray, nearby: bool = False) -> Placement | None:
        rounder, (rules, start) = self._rounder, pinned(self._rules, self._relaxed.prices, sizes)
        if rounder.table.cells > CORE.few_costs and np.abs(sizes - self.sizes).max() > 2 * CORE.rows_per_cell:
            start = reprice(rounder.table, rules, start, rounder.grain)
        return rounder.whole(rules, start, nearby)

    def _judged(self, moving: np.ndarray | float, effort: int = 1) -> Placement | None:
        """A placement with sizes chosen one by one, each by what the linear program then costs.

        In a small or remote cluster one row more can force in a member of a rare group, or force out an outlier.
        """
        rules, sizes, prices = self._rules, self.sizes, self._relaxed.prices
        leeway = np.minimum(_CHOICE.small * sizes, _CHOICE.most_moving)
        core = self._rounder.core(prices, 1, moving + np.where(sizes < _CHOICE.small * sizes.mean(), leeway, 0))
        if core.items.n_options > effort * _CHOICE.most_options:
            return None
        program = Program(core.items, rules, self._run)
        judge = _SizeJudge(program, rules, self._losses, effort * _CHOICE.work // (core.items.n_options + 1), self._run)
        chosen = choose_sizes(rules, program.sizes(), judge) if judge.cost < np.inf else None
        if chosen is None:
            return None
        if rules.has_soft:
            return self._with_sizes(chosen)
        for cluster, size in enumerate(chosen):
            program.pin(cluster, size)
        flows = program.dive()
        placement = None if flows is None else self._rounder.realise(core, rules, prices, flows)
        return placement if placement and rules.hold(placement.counts) else self._with_sizes(chosen)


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
    """Pins each cluster that it is asked about at the size for which the program then costs least."""

    def __init__(self, program: Program, rules: Rules, losses: _SizeLosses, solves: int, run: Run) -> None:
        self._program, self._rules, self._losses, self._solves, self._run = program, rules, losses, solves, run
        self.cost, self._remaining, self._unpinned = program.relax(), rules.total, set(range(rules.n_clusters))

    def __call__(self, cluster: int, sizes: np.ndarray) -> tuple[int, np.ndarray] | None:
        program = self._program
        self._unpinned.remove(cluster)
        # The program does not make the soft shares' counts whole, so what that adds is estimated.
        last = self._losses.soft(min(self._unpinned), self._remaining - sizes) if len(self._unpinned) == 1 else 0.0
        unseen = self._losses.soft(cluster, sizes) + last
        if self._solves <= 0 or self._run.expired():
            best = int(np.argmin(self._losses(cluster, sizes, sizes[0]) + last)) if self._losses.soft else 0
        else:
            costs: dict[int, float] = {}
            for pick in self._shortlist(cluster, sizes, last):
                costs[pick] = self._cost_at(cluster, sizes[pick])
                if costs[pick] + unseen[pick] <= self.cost * (1 + _CHOICE.costly / self._rules.n_clusters):
                    break
            best = min(costs, key=lambda each: costs[each] + unseen[each])
            self.cost = costs[best] if best == pick else self._cost_at(cluster, sizes[best])
        self._remaining -= sizes[best]
        return (best, program.sizes()) if self.cost < np.inf else None

    def _cost_at(self, cluster: int, size: float) -> float:
        self._program.pin(cluster, size)
        self._solves -= 1
        return self._program.relax()

    def _shortlist(self, cluster: int, sizes: np.ndarray, further_losses: np.ndarray | float) -> list[int]:
        """The positions of the sizes worth a linear program. `sizes` come nearest first."""
        wanted = self._program.sizes()[cluster]
        losses = self._losses(cluster, sizes, wanted) + further_losses
        promising = np.argsort(losses, kind="stable")[: _CHOICE.promising]
        below, above = np.flatnonzero(sizes <= wanted)[:2], np.flatnonzero(sizes > wanted)[:2]
        return list(dict.fromkeys(np.r_[promising, below, above].tolist()))
