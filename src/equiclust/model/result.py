"""What users get back from an assignment, after the exact audit."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import sparse

from equiclust._run import Run
from equiclust.constraints.limits import Census
from equiclust.data.rows import Block
from equiclust.model.problem import Problem
from equiclust.model.shadow_prices import ShadowPrice, shadow_prices
from equiclust.model.solution import Solution
from equiclust.storage.pickling import Picklable

# A cost and a bound are sums of floats, and each is off by at most this fraction.
_SUM_ROUNDING = 1e-12
# A squared distance that comes from a matrix product is off by at most this fraction of the squared norms.
_COST_ROUNDING = 1e-13


@dataclass(frozen=True, eq=False, repr=False)
class Assignment(Picklable):
    """Labels that meet the constraints, and how far they can be from the best labels for the same centres.

    Attributes:
        labels: each row's cluster, or -1 for a row that `LeaveOut` left out. For a divided row, the cluster that gets
            most of it. For Dask input, a lazy Dask array.
        counts: clusters × classes, in rows or weight. With one column of groups, its classes are its sorted values.
        group_counts: clusters × groups, in the order of `Groups.names`.
        cost: the sum over rows of weight × cost at the assigned centre.
        lower_bound: proven: no valid assignment to these centres has a lower objective, unless it leaves more out
            under `LeaveOut()` or has more breach of the soft rules with no price.
        flows: with `split=True`, a sparse rows × clusters matrix of weights; otherwise None.
        shadow_prices: the bounds that bind, each a `ShadowPrice` with an estimate of what relaxing it would save.
        objective: the cost with all prices: those of soft rules, of rows left out and of opening centres. Under
            `WorstGroup`, the worst group's mean cost takes the place of the cost. With `objective="center"` it is
            the greatest distance of a row from its centre.
        breaches: how far each `Soft` is from being met, in the order of the constraints.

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
    objective: float = field(default=math.nan, repr=False)
    breaches: tuple[float, ...] = field(default=(), repr=False)

    def __post_init__(self) -> None:
        if math.isnan(self.objective):  # Older files and pickles have none.
            object.__setattr__(self, "objective", self.cost)

    def _set_plain_state(self, state: dict[str, Any]) -> None:
        super()._set_plain_state(state)
        self.__post_init__()

    def __repr__(self) -> str:
        figures = {"cost": self.cost, "objective": self.objective, "lower_bound": self.lower_bound}
        if self.objective == self.cost:
            del figures["objective"]
        listed = [f"{name}={value!r}" for name, value in figures.items()]
        return f"Assignment({', '.join(listed + [f'breaches={self.breaches}'] * bool(self.breaches))})"

    def __len__(self) -> int:
        return len(self.labels)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        """An assignment can stand wherever an array of labels is expected."""
        return np.array(self.labels, dtype=dtype, copy=copy)

    @property
    def gap(self) -> float:
        """(objective − lower_bound) ÷ objective: at most this fraction could be saved with the same centres."""
        return (self.objective - self.lower_bound) / self.objective if self.objective > 0 else 0.0

    @property
    def optimal(self) -> bool:
        """Whether the gap is closed, to one part in a million."""
        return self.gap <= 1e-6


def audited(problem: Problem, solution: Solution, run: Run) -> Assignment:
    """The result for a solution, once the exact audit has passed it. This is the only way to an `Assignment`.

    The cost and the objective are worked out afresh, except in a plain problem, where the solution's objective is both.
    Flows must have at least one stored entry for every row.
    """
    labels, centers, census = solution.labels, solution.centers, problem.request.census
    problem = problem.at(centers)
    units, rows = problem.count(labels, run)
    verdict = problem.audit(labels, centers, (units, rows))
    score, cost = problem.scored(verdict, labels, centers, run, solution.objective if problem.plain else None)
    if score.broken:
        reason = "Some rows have no cluster." if verdict.ok else verdict
        raise RuntimeError(f"The labels found do not pass the exact audit, so none are returned.\n{reason}")
    counts, group_counts = _counts(census, units)
    unit, flows = float(census.unit), None
    if sparse.issparse(labels):
        labels, flows = _main_clusters(labels), labels * unit
        flows.eliminate_zeros()
    else:
        labels = problem.rows.exported(labels)
    cost = float(cost * unit)
    return Assignment(
        labels,
        counts,
        group_counts,
        cost,
        float(_proven(problem, solution.bound, score.objective) * problem.objective_unit),
        flows,
        shadow_prices(problem.request, solution.multipliers, group_counts, counts.sum(axis=1), cost),
        float(score.objective * problem.objective_unit),
        tuple(amount if isinstance(amount, int) else float(amount) for amount in verdict.breach_totals),
    )


def _main_clusters(flows: sparse.csr_array) -> np.ndarray:
    """The cluster that gets most of each divided row."""
    row = np.repeat(np.arange(flows.shape[0]), np.diff(flows.indptr))
    return flows.indices[np.lexsort((-flows.data, row))[flows.indptr[:-1]]].astype(np.int32)


def _counts(census: Census, units: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Clusters × classes and clusters × groups, in the user's weights."""
    counts = census.weigh(units[: census.table.n_classes])
    counts = counts.astype(np.int64 if census.whole and census.unit.denominator == 1 else np.float64)
    # Classes that were split by weight are one class again.
    _, first, merged = np.unique(census.table.codes, axis=0, return_index=True, return_inverse=True)
    by_class = np.zeros((len(first), counts.shape[1]), counts.dtype)
    np.add.at(by_class, np.argsort(np.argsort(first))[merged.ravel()], counts)
    return by_class.T.copy(), census.table.by_group(counts)[:-1].T.copy()


def _proven(problem: Problem, bound: float, cost: float) -> float:
    """The bound that users get. One that passes the cost of valid labels by more than rounding is a fault."""
    most = cost * (1 + _SUM_ROUNDING)
    # The second test takes a pass over the rows. Both are written so that a bound of NaN fails them.
    if not bound <= most and not bound <= most + _rounding_in_costs(problem):
        raise RuntimeError(
            f"The lower bound ({bound:.17g}) is above the cost of valid labels ({cost:.17g}), so it is false and "
            "nothing is returned. This is a fault in equiclust: please report it."
        )
    return max(min(bound, cost), 0.0) * (1 - _SUM_ROUNDING)


def _rounding_in_costs(problem: Problem) -> float:
    """How far rounding can move the sum of all rows' costs. It grows with their costs at the origin or site 0."""
    space = problem.space

    def of_block(block: Block) -> float:
        origin = np.zeros(1, np.int64) if space.finite else np.zeros((1, block.points.shape[1]))
        return float(block.full_weights @ space.costs(block.points, origin)[0])

    return _COST_ROUNDING ** (space.power / 2) * problem.rows.total(of_block, Run())
