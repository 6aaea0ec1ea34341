"""`burden`: who is sent to a centre that is not their nearest, and what that costs them."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from importlib.util import find_spec
from typing import Any

import narwhals as nw
import numpy as np
from scipy.spatial import KDTree

from equiclust._run import Run, running
from equiclust.constraints.chunked import classify
from equiclust.constraints.groups import Groups
from equiclust.data.chunked_rows import narrowed
from equiclust.data.chunks import Chunks, is_dask
from equiclust.data.rows import ArrayRows, Block, Points, total
from equiclust.data.together import read_together
from equiclust.geometry.base import Centers, Space
from equiclust.geometry.euclidean import Euclidean
from equiclust.geometry.inputs import with_centers
from equiclust.model.problem import Problem
from equiclust.model.result import Assignment
from equiclust.storage.pickling import Picklable

# Two costs that are this close are a tie, and a row at one of its nearest centres is not moved.
_TIE = 1e-9
_COSTS_AT_ONCE = 2**18
# A k-d tree beats trying every centre where the centres are many and the features few.
_TREE_CENTERS, _TREE_FEATURES = 500, 12


@dataclass(frozen=True)
class GroupBurden(Picklable):
    """What one group bears. A row of weight 2 counts as two rows, and a group of no weight has NaN for each mean.

    Attributes:
        group: its name as an audit gives it, such as "sex=F".
        column: the column of `sensitive_features` that it comes from.
        value: its value in that column.
        size: its rows, or their weight.
        moved: the fraction of them that are not at their nearest centre.
        cost: their mean cost at their own centres.
        nearest_cost: their mean cost at their nearest centres, which is where they would be with no constraint.

    Examples:
        >>> import equiclust as eq
        >>> women = eq.burden([[0], [1], [9], [10]], [0, 1, 1, 1], [[0], [10]], {"sex": ["F", "F", "M", "M"]})["sex=F"]
        >>> women.moved, women.cost, women.nearest_cost
        (0.5, 40.5, 0.5)
    """

    group: str
    column: Hashable
    value: Hashable
    size: float
    moved: float
    cost: float
    nearest_cost: float


@dataclass(frozen=True, repr=False)
class Burden(Picklable):
    """The result of `burden`. It prints as a table, and `result["sex=F"]` is that group's entry.

    Attributes:
        groups: a `GroupBurden` for each group, in the order of `Groups.names`.
        everyone: the same for all rows together.

    Examples:
        >>> import equiclust as eq
        >>> found = eq.burden([[0], [1], [9], [10]], [0, 1, 1, 1], [[0], [10]], {"sex": ["F", "F", "M", "M"]})
        >>> found.everyone.moved, found["sex=F"].moved, found["sex=M"].moved
        (0.25, 0.5, 0.0)
    """

    groups: tuple[GroupBurden, ...]
    everyone: GroupBurden

    def __getitem__(self, group: Any) -> GroupBurden:
        found = [each for each in self.groups if group in (each.group, (each.column, each.value))]
        found = found or [each for each in self.groups if each.value == group]
        if len(found) != 1:
            raise KeyError(
                f"{group!r} is not one group. They are: {', '.join(each.group for each in self.groups[:30])}."
            )
        return found[0]

    def __iter__(self) -> Iterator[GroupBurden]:
        return iter(self.groups)

    def to_frame(self, backend: str | None = None) -> Any:
        """A data frame with a line for each group, and a last one for everyone.

        Args:
            backend: "pandas" or "polars"; by default pandas where it is installed.
        """
        names = ("group", "size", "moved", "cost", "nearest_cost")
        columns = {name: [getattr(each, name) for each in (*self.groups, self.everyone)] for name in names}
        chosen: Any = backend or ("pandas" if find_spec("pandas") else "polars")
        return nw.from_dict(columns, backend=chosen).to_native()

    def __repr__(self) -> str:
        entries = (*self.groups, self.everyone)
        width = max(len(each.group) for each in entries)
        lines = [f"{'group':<{width}}  {'size':>10}  {'moved':>6}  {'cost':>10}  nearest cost"]
        lines += [
            f"{each.group:<{width}}  {each.size:>10,.8g}  {each.moved:>6.1%}  "
            f"{each.cost:>10.4g}  {each.nearest_cost:>12.4g}"
            for each in entries
        ]
        return "\n".join(lines)


def burden(
    X: Any,
    labels: Any,
    centers: Any,
    sensitive_features: Any = None,
    *,
    sample_weight: Any = None,
    objective: str = "means",
    metric: Any = "euclidean",
    n_jobs: int | None = None,
) -> Burden:
    """For each group, the fraction of its rows that are not at their nearest centre, and what that costs them.

    Constraints are met by moving some rows, and the moves need not fall evenly on the groups. This takes one pass over
    the rows, which may be on Dask.

    Args:
        X: rows × features; any objects for a callable metric; rows × sites for "precomputed".
        labels: each row's cluster, from any tool, as a position in `centers`.
        centers: one for each cluster, like the rows of X; for "precomputed", column numbers of X.
        sensitive_features: each row's groups, in one column or several. With None there is only `everyone`.
        sample_weight: each row's weight.
        objective: with "means" a cost is a squared distance, and with "median" a distance.
        metric: a name known to scikit-learn or SciPy, "precomputed", or a function of two rows.
        n_jobs: threads; all cores by default.

    Examples:
        >>> import equiclust as eq
        >>> found = eq.burden([[0], [1], [9], [10]], [0, 1, 0, 1], [[0], [10]], {"sex": ["F", "F", "M", "M"]})
        >>> found["sex=F"].moved, found["sex=F"].cost, found["sex=F"].nearest_cost
        (0.5, 40.5, 0.5)
    """
    X, labels, sensitive_features, sample_weight = read_together(
        X, _unwrapped(labels), sensitive_features, sample_weight, ordered=False
    )
    space, points, placed = with_centers(X, centers, objective, metric)
    problem = Problem.of(
        space, points, [], len(placed), sensitive_features=sensitive_features, sample_weight=sample_weight
    )
    with running(n_jobs) as run:
        return measure_burden(problem, Nearness(space, placed), _read_labels(labels, problem, run), run)


def _unwrapped(labels: Any) -> Any:
    return labels.labels if isinstance(labels, Assignment) else labels


def _read_labels(labels: Any, problem: Problem, run: Run) -> Any:
    k, n = problem.request.n_clusters, len(problem.rows)
    wanted = f"labels must be one column of whole numbers from 0 to {k - 1}, one for each of the {n:,} rows."
    codes: Any
    try:
        if is_dask(labels) or isinstance(labels, Chunks):
            chunked = classify(labels, run)
            codes, table = chunked.classes, chunked.table
        else:
            held = Groups.from_columns(labels)
            codes, table = held.classes, held._table
    except ValueError as error:
        raise (error if "persist()" in str(error) else ValueError(wanted)) from None
    found = [value for _, value in table.names]
    if len(table.columns) != 1 or len(codes) != n or not all(label in range(k) for label in found):
        raise ValueError(wanted)
    positions = narrowed(np.array(found, int))
    if isinstance(codes, Chunks) and not isinstance(problem.rows, ArrayRows):
        return codes.derive(lambda _, own: (positions[own], None), run)[0]
    return positions[codes[:]]


class Nearness:
    """Compares rows' own centres with their nearest ones, among the clusters that are `open` (by default all)."""

    def __init__(self, space: Space, centers: Centers, open: np.ndarray | None = None) -> None:
        self.space, self.centers = space, centers
        self._open = np.arange(len(centers)) if open is None else open
        many = isinstance(space, Euclidean) and len(self._open) >= _TREE_CENTERS
        self._tree = KDTree(centers[self._open]) if many and centers.shape[1] <= _TREE_FEATURES else None

    def _nearest(self, points: Points) -> np.ndarray:
        if self._tree is not None and isinstance(points, np.ndarray):
            return self._open[self._tree.query(points)[1]]
        n, step, centers = points.shape[0], max(_COSTS_AT_ONCE // len(self._open), 1), self.centers[self._open]
        nearest = np.empty(n, np.int64)
        for start in range(0, n, step):
            rows = np.arange(start, min(start + step, n))
            nearest[rows] = self.space.costs(points, centers, rows).argmin(axis=0)
        return self._open[nearest]

    def compare(self, points: Points, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each row's cost at its own centre, its nearest cluster (its own on a tie), and its cost there."""
        labels, nearest = labels.astype(np.int32), self._nearest(points).astype(np.int32)
        own = self.space.own_costs(points, self.centers, labels)
        least = self.space.own_costs(points, self.centers, nearest)
        moved = own > least * (1 + _TIE)
        return own, np.where(moved, nearest, labels), np.where(moved, least, own)


def measure_burden(problem: Problem, nearness: Nearness, labels: Any, run: Run) -> Burden:
    census = problem.request.census
    table, n_classes = census.table, census.table.n_classes

    def of_block(block: Block, own: np.ndarray) -> np.ndarray:
        cost, nearest, least = nearness.compare(block.points, own)
        weights = block.full_weights
        # A row of no weight adds nothing, even at an infinite cost.
        terms = (weights * np.where(weights > 0, values, 0) for values in (1.0, nearest != own, cost, least))
        return np.column_stack([np.bincount(block.classes, term, n_classes) for term in terms])

    sums = table.by_group(total(problem.rows.map_labelled(of_block, labels, run)))
    sizes = sums[:, 0]
    means = (sums[:, 1:] / np.where(sizes > 0, sizes, np.nan)[:, None]).tolist()
    names = [(table.label(group), *name) for group, name in enumerate(table.names)] + [("everyone", None, None)]
    *groups, everyone = (
        GroupBurden(*name, float(size), *mean) for name, size, mean in zip(names, census.totals, means, strict=True)
    )
    return Burden(tuple(groups), everyone)
