"""Constraints as linear rows on the class × cluster count matrix: all that the solvers see of them."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

# The first two rows bound each cluster's size: size ≤ most, and -size ≤ -least.
MOST, LEAST = 0, 1
NO_GROUP = -1
# An excess below this fraction of what its row adds up is taken for rounding.
_NOISE = 1e-14
# A count or an excess below this, in units of weight, is taken for 0.
_NEGLIGIBLE = 1e-9


class SoftBounds(NamedTuple):
    """Soft rows of the form sign × count ≤ bound. `line` is the class that each counts, or `n_classes` for a size.

    `bounds` are whole numbers or inf. They and the `caps` are rows × clusters.
    """

    line: np.ndarray
    sign: np.ndarray
    bounds: np.ndarray
    caps: np.ndarray


@dataclass(frozen=True, eq=False)
class Box:
    """Bounds on each count (classes × clusters) and on each size. Rules of this shape make a flow problem."""

    low: np.ndarray
    high: np.ndarray
    least: np.ndarray
    most: np.ndarray
    soft: SoftBounds | None = None

    @classmethod
    def exactly(cls, counts: np.ndarray) -> "Box":
        return cls(counts, counts, counts.sum(axis=0), counts.sum(axis=0))


@dataclass(frozen=True, eq=False)
class Rules:
    """For every row r and cluster j: terms[r] · counts[:, j] + per_size[r] × size[j] ≤ bounds[r, j].

    A hard row has whole coefficients. One on a single group and the size is a *band*: once the size is known, it bounds
    that group's count. A soft row may be exceeded, has any coefficients, and is never a band. Soft rows come last.
    The groups here are those that some rule names, and for each slot one more that holds all its other classes.

    Attributes:
        group: each band's group, and NO_GROUP for other rows.
        factor: each band's coefficient on its group.
        members: groups × classes, 1 where the class lies in the group.
        slot: each group's slot. The groups of one slot partition the classes.
        totals: each class's weight.
        whole: whether counts are whole numbers.
        load_totals: each load's sum. Counts and prices have a line for each class, and then one for each load; a
            cluster's size is the sum of its classes' lines.
        price: for each row, what a unit of its excess adds to the objective. It is inf for a hard row, and 0 for a soft
            one with no price. By default all rows are hard.
        breach: for each row, what a unit of its excess adds to `Score.breach`. It is 0 for hard and priced rows.
        price_factors: rows × clusters, by which the price is multiplied in each cluster; or None for 1.
    """

    terms: sparse.csr_array
    per_size: np.ndarray
    bounds: np.ndarray
    group: np.ndarray
    factor: np.ndarray
    members: sparse.csr_array
    slot: np.ndarray
    totals: np.ndarray
    whole: bool
    load_totals: np.ndarray = field(default_factory=lambda: np.zeros(0))
    price: np.ndarray = field(default_factory=lambda: np.zeros(0))
    breach: np.ndarray = field(default_factory=lambda: np.zeros(0))
    price_factors: np.ndarray | None = None

    def __post_init__(self) -> None:
        if len(self.price) != len(self.bounds):
            assert np.isinf(self.price).all(), "Rules with soft rows need a price for every row."
            object.__setattr__(self, "price", np.full(len(self.bounds), np.inf))
            object.__setattr__(self, "breach", np.zeros(len(self.bounds)))

    @classmethod
    def exactly(cls, counts: np.ndarray) -> "Rules":
        """The rules that only these counts (classes × clusters) meet."""
        n, k = counts.shape
        each = sparse.eye_array(n, format="csr")
        return cls(
            terms=sparse.vstack([sparse.csr_array((2, n)), each, -each], format="csr"),
            per_size=np.r_[1.0, -1.0, np.zeros(2 * n)],
            bounds=np.vstack([np.full(k, np.inf), np.zeros(k), counts, -counts]),
            group=np.r_[NO_GROUP, NO_GROUP, np.arange(n), np.arange(n)],
            factor=np.r_[0.0, 0.0, np.ones(n), -np.ones(n)],
            members=each,
            slot=np.zeros(n, int),
            totals=counts.sum(axis=1),
            whole=True,
        )

    @property
    def n_clusters(self) -> int:
        return self.bounds.shape[1]

    @property
    def n_classes(self) -> int:
        return len(self.totals)

    @property
    def n_loads(self) -> int:
        return len(self.load_totals)

    @cached_property
    def hard(self) -> np.ndarray:
        """Which rows may not be exceeded."""
        return np.isinf(self.price)

    @cached_property
    def has_soft(self) -> bool:
        return not self.hard.all()

    @cached_property
    def caps(self) -> np.ndarray:
        """Rows × clusters: the price of a unit of excess, which is also the most that its multiplier may be."""
        return self.price[:, None] * (np.ones(self.bounds.shape) if self.price_factors is None else self.price_factors)

    @cached_property
    def on_size(self) -> np.ndarray:
        """Which rows bound the size alone."""
        return np.diff(self.terms.indptr) == 0

    @cached_property
    def in_size(self) -> np.ndarray:
        """For each line of the counts, 1 for a class and 0 for a load."""
        return np.r_[np.ones(self.n_classes), np.zeros(self.n_loads)]

    @cached_property
    def total(self) -> float:
        return float(self.totals.sum())

    @property
    def least(self) -> np.ndarray:
        return np.maximum(-self.bounds[LEAST], 0)

    @property
    def most(self) -> np.ndarray:
        return np.minimum(self.bounds[MOST], self.total)

    @cached_property
    def shares(self) -> np.ndarray:
        """Which rows are bands that depend on the size."""
        return (self.group != NO_GROUP) & (self.per_size != 0)

    @cached_property
    def has_shares(self) -> bool:
        """Whether any row, hard or soft, bounds a count in proportion to the size."""
        counting = np.diff(self.terms[:, : self.n_classes].indptr) > 0 if self.has_soft else False
        return bool((self.shares | (counting & ~self.hard & (self.per_size != 0))).any())

    @cached_property
    def symmetric(self) -> bool:
        """Whether all clusters have the same bounds."""
        return bool((self.bounds == self.bounds[:, :1]).all())

    @cached_property
    def free(self) -> bool:
        """Whether nothing is asked beyond using the clusters."""
        return len(self.bounds) == 2 and self.most.min() >= self.total and self.least.max() <= 1

    @cached_property
    def norms(self) -> np.ndarray:
        """The most that one unit of weight changes each row, if it carries a usual load."""
        largest = np.zeros(len(self.bounds))
        row, on_class = np.repeat(np.arange(len(largest)), np.diff(self.terms.indptr)), self.in_size[self.terms.indices]
        np.maximum.at(largest, row, np.abs(self.terms.data + self.per_size[row] * on_class))
        partial = np.bincount(row, on_class, len(largest)) < self.n_classes
        largest = np.maximum(largest, np.abs(self.per_size) * partial)
        return np.where(largest > 0, largest, 1.0)

    @cached_property
    def by_class(self) -> sparse.csc_array:
        """Rows × (classes + loads): what a unit of each adds to each left-hand side, its part in the size included."""
        sizes = sparse.csr_array(self.per_size[:, None]) @ sparse.csr_array(self.in_size[None])
        return sparse.csc_array(self.terms + sizes)

    def left_sides(self, counts: np.ndarray) -> np.ndarray:
        return self.terms @ counts + np.outer(self.per_size, counts[: self.n_classes].sum(axis=0))

    def excess(self, counts: np.ndarray) -> np.ndarray:
        """How far each row exceeds its bound in each cluster."""
        return self.left_sides(counts) - self.bounds

    def hold(self, counts: np.ndarray) -> bool:
        """A quick test of the hard rows, in floats. Only the audit is exact."""
        return bool((self.excess(counts)[self.hard] <= _NEGLIGIBLE).all())

    def paid_excess(self, counts: np.ndarray, closable: bool = False) -> np.ndarray:
        """Rows × clusters: the excess of the soft rows, and 0 elsewhere. With `closable`, an empty cluster has none."""
        excess = self.excess(counts)
        noise = _NOISE * np.outer(self.norms, np.abs(counts).sum(axis=0))
        paid = (
            (excess > noise) & ~self.hard[:, None] & ((np.abs(counts) > _NEGLIGIBLE).any(axis=0) if closable else True)
        )
        return np.where(paid, excess, 0.0)

    def payment(self, counts: np.ndarray, closable: bool = False) -> float:
        """What the soft rows add to the objective."""
        if not self.has_soft:
            return 0.0
        return float((self.paid_excess(counts, closable)[~self.hard] * self.caps[~self.hard]).sum())

    @cached_property
    def _transposed(self) -> sparse.csc_array:
        return self.terms.T

    def prices(self, multipliers: np.ndarray) -> np.ndarray:
        """What each class, and a unit of each load, pays at each centre: π = Aᵀλ."""
        return self._transposed @ multipliers + self.in_size[:, None] * (self.per_size @ multipliers)

    def offset(self, multipliers: np.ndarray) -> float:
        """bᵀλ: the least priced cost less this is a lower bound, for any λ ≥ 0."""
        used = multipliers > 0
        return float(self.bounds[used] @ multipliers[used])

    def with_sizes(self, least: np.ndarray, most: np.ndarray) -> "Rules":
        return replace(self, bounds=np.vstack([most, -least, self.bounds[2:]]))

    def of_clusters(self, clusters: np.ndarray) -> "Rules":
        factors = None if self.price_factors is None else self.price_factors[:, clusters]
        return replace(self, bounds=np.ascontiguousarray(self.bounds[:, clusters]), price_factors=factors)

    def of_rows(self, rows: np.ndarray) -> "Rules":
        by_row = ("terms", "per_size", "bounds", "group", "factor", "price", "breach", "price_factors")
        return replace(self, **{name: value[rows] for name in by_row if (value := getattr(self, name)) is not None})

    def scaled(self, factors: np.ndarray) -> "Rules":
        """Both sides of each row multiplied by its factor. Prices stay as they were, and no band may be scaled."""
        terms = self.terms.copy()
        terms.data *= np.repeat(factors, np.diff(terms.indptr))
        return replace(self, terms=terms, per_size=self.per_size * factors, bounds=self.bounds * factors[:, None])

    def hard_rows(self) -> "Rules":
        """These rules without their soft rows."""
        return self.of_rows(np.flatnonzero(self.hard)) if self.has_soft else self

    def sizes_only(self) -> "Rules":
        """The bounds on sizes alone, for rows that are all of one class."""
        kept = self.of_rows(np.flatnonzero(self.on_size))
        nothing, totals = sparse.csr_array((len(kept.bounds), 1)), np.array([self.total])
        return replace(
            kept, terms=nothing, members=nothing[:0], slot=self.slot[:0], totals=totals, load_totals=totals[:0]
        )

    def waived(self) -> "Rules":
        """The rules loosened so that an empty cluster satisfies them too."""
        return replace(self, bounds=np.maximum(self.bounds, 0.0))

    def band_limits(self, rows: np.ndarray, sizes: np.ndarray, bounds: np.ndarray) -> np.ndarray:
        """For bands × sizes, the whole number m in `sign(factor) × count ≤ m`. `bounds` broadcasts to that shape."""
        largest = np.abs(self.per_size[rows]).max(initial=0) * self.total + self.total
        finite = np.isfinite(bounds)
        given = np.where(finite, bounds, 0)
        exact = np.int64 if largest + np.abs(given).max(initial=0) < 2**62 else object
        whole = np.frompyfunc(int, 1, 1) if exact is object else lambda values: values.astype(np.int64)
        room = whole(given) - whole(self.per_size[rows])[:, None] * whole(sizes)
        return np.where(finite, (room // whole(np.abs(self.factor[rows]))[:, None]).astype(np.float64), np.inf)

    def intervals(self, rows: np.ndarray, limits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each group's least and greatest count, from the `band_limits` of some bands."""
        low = np.zeros((len(self.slot), limits.shape[1]))
        high = low + (self.members @ self.totals)[:, None]
        upper = self.factor[rows] > 0
        np.minimum.at(high, self.group[rows[upper]], limits[upper])
        np.maximum.at(low, self.group[rows[~upper]], -limits[~upper])
        return low, high

    def pinned(self, sizes: np.ndarray) -> "Rules":
        """The rules for clusters of exactly these sizes, in which shares have become whole bounds on counts."""
        rows = np.flatnonzero(self.shares)
        bounds = self.with_sizes(sizes, sizes).bounds
        bounds[rows] = self.band_limits(rows, sizes, self.bounds[rows])
        terms = self.terms.copy()
        terms.data /= np.repeat(np.where(self.shares, np.abs(self.factor), 1.0), np.diff(terms.indptr))
        factor = np.where(self.shares, np.sign(self.factor), self.factor)
        return replace(
            self, terms=terms, per_size=np.where(self.shares, 0.0, self.per_size), bounds=bounds, factor=factor
        )

    def pinned_multipliers(self, multipliers: np.ndarray) -> np.ndarray:
        """Multipliers that give the same prices under the `pinned` rules."""
        moved = multipliers * np.where(self.shares, np.abs(self.factor), 1.0)[:, None]
        on_size = multipliers[MOST] - multipliers[LEAST] + self.per_size[self.shares] @ multipliers[self.shares]
        moved[MOST], moved[LEAST] = np.maximum(on_size, 0), np.maximum(-on_size, 0)
        return moved

    @cached_property
    def box(self) -> Box | None:
        """The same rules as a box, when they bound only sizes and single classes."""
        if self.has_soft:
            box, soft = self.hard_rows().box, self._soft_bounds()
            return None if box is None or soft is None else replace(box, soft=soft)
        rows = np.arange(2, len(self.bounds))
        classes_in = np.diff(self.members.indptr)
        if not self.whole or self.n_loads or (self.group[rows] == NO_GROUP).any() or self.shares.any():
            return None
        if (classes_in[self.group[rows]] != 1).any():
            return None
        low, high = self.intervals(rows, self.band_limits(rows, np.zeros(self.n_clusters), self.bounds[rows]))
        cell_low = np.zeros((len(self.totals), self.n_clusters))
        cell_high = cell_low + self.totals[:, None]
        single = np.flatnonzero(classes_in == 1)
        classes = self.members.indices[self.members.indptr[single]]
        np.maximum.at(cell_low, classes, low[single])
        np.minimum.at(cell_high, classes, high[single])
        return Box(cell_low, cell_high, self.least, self.most)

    def _soft_bounds(self) -> SoftBounds | None:
        rows = np.flatnonzero(~self.hard)
        lengths, firsts, bounds = np.diff(self.terms.indptr)[rows], self.terms.indptr[rows], self.bounds[rows]
        line, sign, single = np.full(len(rows), self.n_classes), self.per_size[rows], lengths == 1
        if (lengths > 1).any() or sign[single].any() or (bounds != np.floor(bounds)).any():
            return None
        line[single], sign[single] = self.terms.indices[firsts[single]], self.terms.data[firsts[single]]
        return SoftBounds(line, sign, bounds, self.caps[rows]) if (np.abs(sign) == 1).all() else None
