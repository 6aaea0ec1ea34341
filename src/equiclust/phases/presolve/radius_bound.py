"""A lower bound on the least radius, whatever the centres. It keeps the quotas, the fixed centres and `LeaveOut`.

If k centres reach every item, they reach any chosen few, and so does a fractional choice of sites. So a radius is ruled
out by the linear relaxation of set cover on some items that are hard to reach. Any multipliers of that program give a
true bound, which is worked out here over every site, so the proof rests neither on HiGHS nor on a triangle inequality.
"""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from equiclust._parameters import Parameters, fraction
from equiclust._run import OutOfTime, Run
from equiclust.geometry.base import Centers
from equiclust.geometry.finite import Finite
from equiclust.model.items import Items
from equiclust.phases.exact.highs import Highs, LinearProgram
from equiclust.phases.presolve.radii import SAME_DISTANCE, Radii, distances, farthest, nearest, table_cells
from equiclust.phases.presolve.reach import BLOCK_CELLS

# A shortfall of so many items is far beyond the rounding in its sum.
_CLEAR_SHORTFALL = 1e-6


@dataclass(frozen=True)
class RadiusBoundParameters(Parameters):
    """The effort on a bound for the least radius."""

    most_items: int = 2500  # The most rows of the linear program. Its time grows faster than their square.
    entries: int = 60_000  # It starts with sites that have so many entries between them.
    added_sites: int = 300  # Each further round adds so many of the sites that its multipliers favour.
    rounds: int = 12  # A radius that this many rounds do not rule out is taken to be possible.
    tolerance: float = fraction(2e-3)  # The bisection ends once its range is this narrow.
    paired_cells: float = 1e9  # The most distances for the bound from k + 1 remote items.


_DEFAULT = RadiusBoundParameters()


def nearest_bound(items: Items, spare: float, run: Run) -> float:
    """For given centres: the farthest that an item is from them all, once `spare` weight is left out."""
    least = nearest(items, items.problem.space.fixed, run)[1]
    if items.outside is None:
        return float(least.max())
    order = np.argsort(-least)
    kept = order[np.cumsum(items.weights[order]) > spare * (1 + SAME_DISTANCE)]
    return float(least[kept[0]]) if len(kept) else 0.0


def paired_bound(items: Items, remote: np.ndarray, run: Run, parameters: RadiusBoundParameters = _DEFAULT) -> float:
    """Two of any k + 1 items share a centre, so some site is within the radius of two of them."""
    space, some = items.problem.space, remote[: items.n_clusters + 1]
    assert isinstance(space, Finite)
    if items.outside is not None or len(some) <= items.n_clusters:
        return 0.0
    if len(some) * space.n_sites > parameters.paired_cells:
        return 0.0
    step = max(BLOCK_CELLS // len(some), 1)

    def of_block(start: int) -> float:
        if run.overdue():
            return 0.0
        table = distances(items, np.arange(start, min(start + step, space.n_sites)), some)
        return float(np.partition(table, 1, axis=1)[:, 1].min())

    return min(run.map(of_block, list(range(0, space.n_sites, step))))


class CoverBound:
    """The linear program on the items that are `hard` to reach, or if they are many, on those farthest from `centers`.

    At most `spare` weight is left out.
    """

    def __init__(
        self,
        items: Items,
        hard: np.ndarray,
        centers: Centers,
        spare: float,
        run: Run,
        parameters: RadiusBoundParameters = _DEFAULT,
    ) -> None:
        space = items.problem.space
        assert isinstance(space, Finite)
        self._items, self._spare, self._run, self._parameters = items, spare, run, parameters
        room = max(min(table_cells(items) // space.n_sites, self._parameters.most_items), 1)
        self._hard = farthest(items, hard, centers, room)
        self._table = distances(items, np.arange(space.n_sites), self._hard)

    def raised(self, radii: Radii, low: float, high: float) -> float:
        """A bound of at least `low`, which is proved already. `high` is the radius of valid labels."""

        def attempt(radius: float) -> float | None:
            with suppress(OutOfTime):
                if not self._run.expired() and self._rules_out(radius):
                    return None
            return radius

        return radii.bisect(low, high, attempt, self._parameters.tolerance, first=1.0)

    def _program(self, radius: float) -> tuple[sparse.csc_array, np.ndarray]:
        """Rows of the form `matrix @ x ≥ needed`, over fractions x: of each site, then of each item left out."""
        items, quotas = self._items, self._items.problem.quotas
        fixed, (n_sites, n) = items.problem.space.fixed, self._table.shape
        free = np.ones((1, n_sites))
        free[0, fixed] = 0
        rows = [sparse.csc_array((self._table <= radius * (1 + SAME_DISTANCE)).T), sparse.csc_array(-free)]
        needed = [np.ones(n), np.array([len(fixed) - items.n_clusters])]
        if quotas is not None:
            members = sparse.csc_array(1.0 * quotas.members.T)
            rows, needed = [*rows, members, -members], [*needed, quotas.low, -np.minimum(quotas.high, n_sites)]
        matrix = sparse.vstack(rows, format="csc", dtype=float)
        if items.outside is not None:
            weights = items.weights[self._hard] / items.weight_unit
            left_out = sparse.eye_array(matrix.shape[0], n)
            matrix = sparse.block_array([[matrix, left_out], [None, sparse.csc_array(-weights[None])]], format="csc")
            needed.append(np.array([-min(self._spare * (1 + SAME_DISTANCE) / items.weight_unit, weights.sum())]))
        return matrix, np.concatenate(needed).astype(float)

    def _rules_out(self, radius: float) -> bool:
        """Whether the rows must fall short, by column generation."""
        (matrix, needed), limits = self._program(radius), self._parameters
        columns = np.random.default_rng(0).permutation(matrix.shape[1])
        columns = columns[: np.searchsorted(np.cumsum(np.diff(matrix.indptr)[columns]), limits.entries) + 1]
        for _ in range(limits.rounds):
            if (multipliers := self._multipliers(matrix[:, columns], needed)) is None:
                return False
            gains = multipliers @ matrix
            if multipliers @ needed - np.maximum(gains, 0).sum() > _CLEAR_SHORTFALL:
                return True
            gains[columns] = 0
            best = np.argsort(-gains, kind="stable")[: limits.added_sites]
            if gains[best[0]] <= 0 or self._run.expired():
                break
            columns = np.r_[columns, best[gains[best] > 0]]
        return False

    def _multipliers(self, matrix: sparse.csc_array, needed: np.ndarray) -> np.ndarray | None:
        """Those of the least total shortfall with these columns, or None if there need be none."""
        count, width = matrix.shape
        whole = sparse.hstack([matrix, sparse.eye_array(count)], format="csc")
        costs, upper = np.r_[np.zeros(width), np.ones(count)], np.r_[np.ones(width), np.maximum(needed, 0) + width]
        program = LinearProgram(whole, costs, 0.0, 0 * upper, upper, needed, np.full(count, np.inf), np.zeros(count))
        highs = Highs(program, self._run)
        if not highs.solve(presolve=True) or highs.objective <= _CLEAR_SHORTFALL:
            return None
        return np.clip(highs.duals(), 0, 1)
