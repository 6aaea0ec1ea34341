"""What users get back from an assignment, after the exact audit."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import sparse

from equiclust._run import Run
from equiclust.constraints.exact import exact_sums
from equiclust.data.rows import Block
from equiclust.model.problem import Problem
from equiclust.model.shadow_prices import ShadowPrice
from equiclust.storage.pickling import Picklable

# A cost and a bound are sums of floats, which may each be off by this fraction.
_SUMMING = 1e-12
# The same for costs that were worked out in two ways. Squared distances by a matrix product are the least exact: they
# err by that fraction of the rows' squared lengths.
_TWO_WAYS = 1e-13


@dataclass(frozen=True, eq=False)
class Assignment(Picklable):
    """Labels that meet the constraints, and how far they can be from the best labels for the same centres.

    Attributes:
        labels: each row's cluster. For a divided row, the one that gets most of it. For Dask input, a lazy
            Dask array.
        counts: clusters × classes, in rows or weight. With one column of groups, its classes are its sorted values.
        group_counts: clusters × groups, in the order of `Groups.names`.
        cost: the sum over rows of weight × cost at the assigned centre.
        lower_bound: proven: no valid assignment to these centres costs less.
        flows: with `split=True`, a sparse rows × clusters matrix of weights; otherwise None.
        shadow_prices: the bounds that bind, each a `ShadowPrice` with an estimate of what relaxing it would save.

    Examples:
        >>> import equiclust as eq
        >>> result = eq.assign([[0], [1], [2], [10]], [[0], [10]], eq.Size(max=2))
        >>> result.labels.tolist(), result.cost, result.optimal
        ([0, 0, 1, 1], 65.0, True)
    """

    labels: Any = field(repr=False)
    counts: np.ndarray = field(repr=False)
    group_counts: np.ndarray = field(repr=False)
    cost: float
    lower_bound: float
    flows: sparse.csr_array | None = field(default=None, repr=False)
    shadow_prices: tuple[ShadowPrice, ...] = field(default=(), repr=False)

    def __len__(self) -> int:
        return len(self.labels)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        """An assignment can stand wherever an array of labels is expected."""
        return np.array(self.labels, dtype=dtype, copy=copy)

    @property
    def gap(self) -> float:
        """(cost − lower_bound) ÷ cost: at most this fraction of the cost could be saved with the same centres."""
        return (self.cost - self.lower_bound) / self.cost if self.cost > 0 else 0.0

    @property
    def optimal(self) -> bool:
        """Whether the gap is closed, to one part in a million."""
        return self.gap <= 1e-6


def audited(problem: Problem, labels: Any, cost: float, bound: float, run: Run) -> Assignment:
    """The result for labels whose cost and bound are in the engine's units of weight."""
    return _result(problem, problem.rows.exported(labels), *problem.count(labels, run), cost, bound, None)


def audited_flows(problem: Problem, flows: sparse.csr_array, cost: float, bound: float, run: Run) -> Assignment:
    """The same for divided rows. Every row has at least one stored entry."""
    request, row = problem.request, np.repeat(np.arange(flows.shape[0]), np.diff(flows.indptr))
    shape = (request.census.table.n_classes, request.n_clusters)
    classes = np.concatenate(list(problem.rows.map(lambda block: block.classes, run)))
    units = exact_sums(classes[row].astype(np.int64) * shape[1] + flows.indices, flows.data, shape[0] * shape[1])
    labels = flows.indices[np.lexsort((-flows.data, row))[flows.indptr[:-1]]].astype(np.int32)
    weights = flows * float(request.census.unit)
    weights.eliminate_zeros()
    return _result(problem, labels, units.reshape(shape), units.reshape(shape), cost, bound, weights)


def _result(
    problem: Problem, labels: Any, units: np.ndarray, rows: np.ndarray, cost: float, bound: float, flows: Any
) -> Assignment:
    census = problem.request.census
    verdict = problem.request.audit(units, rows)
    if not verdict.ok:
        raise RuntimeError(f"The labels found do not pass the exact audit, so none are returned.\n{verdict}")
    units = units[: census.table.n_classes]
    counts = census.weigh(units).astype(np.int64 if census.whole and census.unit.denominator == 1 else np.float64)
    # Classes that were split by weight are one class again.
    _, first, merged = np.unique(census.table.codes, axis=0, return_index=True, return_inverse=True)
    by_class = np.zeros((len(first), counts.shape[1]), counts.dtype)
    np.add.at(by_class, np.argsort(np.argsort(first))[merged.ravel()], counts)
    unit, by_group = float(census.unit), census.table.by_group(counts)[:-1]
    proven = _proven(problem, bound, cost)
    return Assignment(labels, by_class.T.copy(), by_group.T.copy(), float(cost * unit), float(proven * unit), flows)


def _proven(problem: Problem, bound: float, cost: float) -> float:
    """The bound that users get. One that passes the cost of valid labels by more than rounding is a fault."""
    if not bound <= cost * (1 + _SUMMING) and not bound <= cost * (1 + _SUMMING) + _rounding_in_costs(problem):
        raise RuntimeError(
            f"The lower bound ({bound:.17g}) is above the cost of valid labels ({cost:.17g}), so it is false and "
            "nothing is returned. This is a fault in equiclust: please report it."
        )
    return max(min(bound, cost), 0.0) * (1 - _SUMMING)


def _rounding_in_costs(problem: Problem) -> float:
    """How far rounding can move the sum of all rows' costs. It follows their distances from the origin, or a site."""
    space = problem.space

    def of_block(block: Block) -> float:
        origin = np.zeros(1, np.int64) if space.finite else np.zeros((1, block.points.shape[1]))
        return float(block.full_weights @ space.costs(block.points, origin)[0])

    return _TWO_WAYS ** (space.power / 2) * problem.rows.total(of_block, Run())
