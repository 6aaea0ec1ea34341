"""What a soft pass adds up, and the pass over costs that are all at hand."""

from collections.abc import Callable
from functools import lru_cache

import numpy as np

from equiclust.phases.dual import loaded, softmin
from equiclust.phases.dual.softmin import COST, FOLDED, HARD, MARGIN, N_SCALARS, SOFT

# The most rows × centres² for one call of the kernel, which then takes at most about a twentieth of a second.
_MOST_PAIRS = 2**30
# The relative errors of sums in float32 and in float64.
_NARROW_ERROR, _WIDE_ERROR = 3e-7, 1e-14
_NO_SHARES, _NO_HESSIAN = np.empty((0, 0), np.float32), np.empty((0, 0, 0))


def n_hessian_blocks(n_classes: int, n_loads: int) -> int:
    """One for each class, each class with each load, and each pair of loads. A block is centres × centres."""
    return n_classes * (1 + n_loads) + n_loads * (n_loads + 1) // 2


@lru_cache(maxsize=8)
def hessian_layout(n_classes: int, n_loads: int) -> np.ndarray:
    """[t, a, b] is the block for amounts a and b of a row of class t. Amount 0 is its weight, and then come loads."""
    layout = np.empty((n_classes, 1 + n_loads, 1 + n_loads), np.int64)
    layout[:, 0, 0] = np.arange(n_classes)
    layout[:, 0, 1:] = layout[:, 1:, 0] = n_classes + np.arange(n_classes * n_loads).reshape(n_classes, n_loads)
    a, b = np.triu_indices(n_loads)
    layout[:, 1 + a, 1 + b] = layout[:, 1 + b, 1 + a] = n_classes * (1 + n_loads) + np.arange(len(a))
    return layout


class SoftSums:
    """The smoothed dual's sum over rows, with its derivatives.

    Attributes:
        counts: (classes + loads) × centres: the weight or load that each centre gets. This is the gradient.
        hessian: the blocks of `hessian_layout`. Above the diagonal, a class's block holds Σ weight × share at j ×
            share at l, which is ε times the weight that moves from j to l for each unit that j's price rises.
        spent: each cluster's cost.
        scalars: see the properties.
    """

    __slots__ = ("counts", "hessian", "n_classes", "scalars", "spent")

    def __init__(self, n_classes: int, n_loads: int, n_clusters: int) -> None:
        self.n_classes = n_classes
        self.counts = np.zeros((n_classes + n_loads, n_clusters))
        self.hessian = np.zeros((n_hessian_blocks(n_classes, n_loads), n_clusters, n_clusters))
        self.spent = np.zeros(n_clusters)
        self.scalars = np.zeros(N_SCALARS)

    def __add__(self, other: "SoftSums") -> "SoftSums":
        """Adds in place, since the Hessian can be large."""
        self.counts += other.counts
        self.hessian += other.hessian
        self.spent += other.spent
        self.scalars += other.scalars
        return self

    @property
    def soft(self) -> float:
        """Σ soft minimum of cost + price."""
        return self.scalars.item(SOFT)

    @property
    def hard(self) -> float:
        """Σ minimum of cost + price."""
        return self.scalars.item(HARD)

    @property
    def cost(self) -> float:
        return self.scalars.item(COST)

    @property
    def margin(self) -> float:
        """Σ of how far each row's second-best centre lies above its best."""
        return self.scalars.item(MARGIN)

    def noise(self, offset: float) -> float:
        """How far rounding may have moved `soft` less this offset."""
        if folded := self.scalars.item(FOLDED):
            return _NARROW_ERROR * abs(self.soft - folded) + _WIDE_ERROR * (abs(folded) + abs(offset))
        return _NARROW_ERROR * (abs(self.soft - offset) + self.cost)

    @property
    def sizes(self) -> np.ndarray:
        return np.add.reduce(self.counts[: self.n_classes])

    @property
    def shared(self) -> np.ndarray:
        """For each cluster, Σ weight × share × (1 − share): how much it is torn over with others."""
        pairs = np.add.reduce(self.hessian[: self.n_classes])
        return np.add.reduce(pairs) + np.add.reduce(pairs, 1)


# From prices and ε to the sums over all rows.
SoftPass = Callable[[np.ndarray, float], SoftSums]


class DenseCosts:
    """A `SoftPass` over centres × rows of costs, in float32 multiples of `unit`.

    Class t is rows `starts[t]` to `starts[t + 1]`. With `keep_shares`, each pass leaves in `shares` the weight that
    each centre gets of each row. `check` is called now and then in a long pass, and may raise to end it.
    """

    check: Callable[[], None] = staticmethod(lambda: None)

    def __init__(
        self, costs: np.ndarray, unit: float, weights: np.ndarray, starts: np.ndarray, keep_shares: bool = False
    ) -> None:
        self.costs, self.unit, self.starts = costs, unit, starts
        self.weights = weights.astype(np.float32, copy=False)
        self.shares = np.empty_like(costs) if keep_shares else _NO_SHARES

    def __call__(self, prices: np.ndarray, smoothing: float) -> SoftSums:
        n_classes = len(self.starts) - 1
        sums = SoftSums(n_classes, len(prices) - n_classes, prices.shape[1])
        self.add_to(sums, prices, smoothing)
        return sums

    @property
    def _values(self) -> np.ndarray:
        return self.costs

    def add_to(self, sums: SoftSums, prices: np.ndarray, smoothing: float) -> None:
        k, m = self.costs.shape
        if m * k * k <= _MOST_PAIRS:
            return self._add_rows(sums, self.starts, prices, smoothing)
        step = max(_MOST_PAIRS // (k * k), softmin.STRIP)
        for first in range(0, m, step):
            self.check()
            self._add_rows(sums, np.clip(self.starts, first, first + step), prices, smoothing)

    def _add_rows(self, sums: SoftSums, starts: np.ndarray, prices: np.ndarray, smoothing: float) -> None:
        rows = (self._values, self.costs, self.unit, self.weights, starts)
        softmin.add_soft_sums(
            *rows, prices, smoothing, self.shares, sums.counts, sums.hessian, sums.spent, sums.scalars
        )

    def replace_costs(self, costs: np.ndarray, smoothing: float) -> np.ndarray:
        """Take new costs. Returns the drift: to first order, the change in the last pass's counts if prices stay."""
        drift = np.zeros((len(self.starts) - 1, len(costs)))
        softmin.count_drift(self.shares, self.weights, self.starts, self.costs, costs, self.unit / smoothing, drift)
        self.costs = costs
        return drift


class ReducedCosts(DenseCosts):
    """The same, counted from `base` prices. `excess` is how far each cost + price then lies above its row's least.

    A remote cluster's costs and prices are huge and nearly cancel, which float32 cannot follow at a low ε. Their sum,
    taken once in float64, is small wherever a row is near a tie. `least` is the weighted sum of the rows' least.
    """

    def __init__(self, plain: DenseCosts, base: np.ndarray, excess: np.ndarray, least: float) -> None:
        super().__init__(plain.costs, plain.unit, plain.weights, plain.starts)
        self.base, self._excess, self._least = base, excess, least

    @property
    def _values(self) -> np.ndarray:
        return self._excess

    def add_to(self, sums: SoftSums, prices: np.ndarray, smoothing: float) -> None:
        super().add_to(sums, prices - self.base, smoothing)
        sums.scalars[[SOFT, HARD, FOLDED]] += self._least


def amounts_and_masses(weights: np.ndarray, loads: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each row's weight and loads for each unit of its mass, as (1 + loads) × rows; and that mass.

    A row is smoothed in proportion to its mass. That is its weight, or its largest load if that is more, so that a row
    which weighs little or nothing does not put a kink in the dual. Loads are scaled to about 1 for a unit of weight.
    """
    amounts = np.vstack([weights, loads])
    masses = np.maximum(np.abs(amounts).max(axis=0), np.finfo(np.float32).tiny ** 0.5)
    return amounts / masses, masses


class LoadedCosts(DenseCosts):
    """The same for rows that carry `loads` (loads × rows). Prices are folded into the costs before each pass."""

    def __init__(
        self, costs: np.ndarray, unit: float, weights: np.ndarray, starts: np.ndarray, loads: np.ndarray
    ) -> None:
        super().__init__(costs, unit, weights, starts, keep_shares=True)
        amounts, masses = amounts_and_masses(weights, loads)
        self._amounts, self._masses = np.ascontiguousarray(amounts, np.float32), masses.astype(np.float32)
        self._layout = hessian_layout(len(starts) - 1, len(loads))

    def _add_rows(self, sums: SoftSums, starts: np.ndarray, prices: np.ndarray, smoothing: float) -> None:
        k, rows = len(self.costs), (self.costs, self.unit, self._amounts, self._masses, starts)
        excess = np.empty_like(self.costs)
        least = loaded.price_in(*rows, prices, excess)
        scalars, no_prices, one_class = np.zeros(N_SCALARS), np.zeros((1, k)), starts[[0, -1]]
        unused = (np.zeros((1, k)), _NO_HESSIAN, np.zeros(k))
        softmin.add_soft_sums(
            excess, excess, self.unit, self._masses, one_class, no_prices, smoothing, self.shares, *unused, scalars
        )
        scalars[[SOFT, HARD]] += least
        scalars[COST] = loaded.add_moments(*rows, self._layout, self.shares, sums.counts, sums.hessian, sums.spent)
        sums.scalars += scalars

    def replace_costs(self, costs: np.ndarray, smoothing: float) -> np.ndarray:
        drift = np.zeros((len(self.starts) + len(self._amounts) - 2, len(costs)))
        loaded.count_drift(self.shares, self._amounts, self.starts, costs - self.costs, drift)
        self.costs = costs
        return drift * (self.unit / smoothing)
