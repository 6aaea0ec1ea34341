"""What the engine needs of a space: costs, and how centres move."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from copy import copy
from functools import partial
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse

from equiclust.data.rows import Points, Sweep

# An array with one entry for each centre: coordinates, or a site's number.
Centers = np.ndarray
# From some points, and `rows=` positions among them, to their costs at centres that it knows.
CostFunction = Callable[..., np.ndarray]


class RoughCosts(NamedTuple):
    """A quick `CostFunction`. Each of its costs is off by at most `relative` × itself + `absolute`."""

    function: CostFunction
    relative: float
    absolute: float


class CostOracle(ABC):
    """A small weighted sample, laid out for thousands of quick steps. Its costs are float32 multiples of `unit`."""

    unit: float
    # The work of one step, for each row and centre, in units of pricing one cost.
    effort: float = 1.0

    @abstractmethod
    def costs(self, centers: Centers) -> np.ndarray:
        """Centres × rows."""

    @abstractmethod
    def move(self, centers: Centers, shares: np.ndarray, over_relaxation: float) -> Centers:
        """Better centres for clusters that hold `shares` (centres × rows) of weight.

        Where centres move freely, they go `over_relaxation` times the plain step, which lowers the cost for any factor
        below 2. Fixed centres stay.
        """

    @abstractmethod
    def centers_at(self, rows: np.ndarray) -> Centers:
        """Centres on, or nearest to, some rows."""


class Space(ABC):
    """Where rows and centres live. The cost of a row at a centre is their distance to the given `power`."""

    power: int
    # Whether centres are picked from a finite set of sites, none twice.
    finite: bool = False
    # Whether the aim is clusters that are like each other, and not compact ones.
    alike: bool = False
    # Whether the objective is the greatest distance of any row from its centre (k-center). The power is then 1.
    minimax: bool = False
    # Longer distances stand for `inf` in a matrix: that row cannot go to that centre.
    reach: float = np.inf
    # The centres that the first clusters keep.
    fixed: Centers = np.empty(0, np.int64)

    @property
    def largest_sample(self) -> int:
        """The most rows that a search should work on."""
        return 2**31

    def with_fixed(self, centers: Centers) -> Self:
        """The same space, in which the first clusters keep these centres: float64 coordinates, or different sites."""
        space = copy(self)
        space.fixed = centers
        return space

    @abstractmethod
    def costs(self, points: Points, centers: Centers, rows: np.ndarray | None = None) -> np.ndarray:
        """Centres × rows in float64, for the given rows or all."""

    def cost_function(self, centers: Centers) -> CostFunction:
        """`costs` for many blocks of rows. What depends on the centres alone is done once."""
        return partial(self.costs, centers=centers)

    def uses_products(self, centers: Centers) -> bool:
        """Whether costs at these centres come from matrix products, which are quick only for many rows at a time."""
        return False

    def weighed(self, costs: np.ndarray, centers: Centers, factors: np.ndarray | float) -> np.ndarray:
        """Costs at some centres (centres × rows), with each row's distances multiplied in place by its factor."""
        costs *= factors
        return costs

    def rough_costs(self, points: Points, centers: Centers) -> RoughCosts | None:
        """Quicker costs for points like these, if there are any that can tell which centres are near."""
        return None

    def listed_costs(self, points: Points, centers: Centers, rows: np.ndarray, labels: np.ndarray) -> np.ndarray:
        """The cost of each of some rows, which may repeat, at the centre that is listed beside it."""
        return self.own_costs(points[rows], centers, labels)

    @abstractmethod
    def own_costs(self, points: Points, centers: Centers, labels: np.ndarray) -> np.ndarray:
        """Each row's cost at its own centre."""

    @abstractmethod
    def centers_at(self, points: Points, indices: np.ndarray) -> Centers:
        """Centres on, or nearest to, some points, which are the data's rows at `indices`."""

    @abstractmethod
    def recenter(self, sweep: Sweep, centers: Centers) -> Centers:
        """The best centres for labelled rows, or at least no worse ones. Fixed and empty clusters' centres stay."""

    @abstractmethod
    def oracle(self, points: Points, indices: np.ndarray) -> CostOracle:
        """Lay out a sample for the search."""

    def distinct(self, centers: Centers) -> Centers:
        """The same centres, except that the first are the fixed ones and that no site is used twice."""
        return np.concatenate([self.fixed, centers[len(self.fixed) :]]) if len(self.fixed) else centers

    def join(self, sets: list[Points]) -> Points:
        """Several sets of points as one."""
        return sparse.vstack(sets, format="csr") if sparse.issparse(sets[0]) else np.concatenate(sets)

    def embed(self, points: Points, anchors: Centers) -> np.ndarray:
        """Rows × a few coordinates, in which rows that are near each other stay near."""
        return np.ascontiguousarray(self.costs(points, anchors).T ** (1 / self.power))
