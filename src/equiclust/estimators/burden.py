"""`burden`: who is sent to a centre that is not their nearest, and what that costs them."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from equiclust._frames import frame_of
from equiclust._run import Run, running
from equiclust.constraints.aims import LEFT_OUT
from equiclust.constraints.chunked import read_labels
from equiclust.data.chunked_rows import narrowed
from equiclust.data.chunks import Chunks
from equiclust.data.rows import ArrayRows, Block, Points, total
from equiclust.data.together import read_together
from equiclust.geometry.base import Centers, Space
from equiclust.geometry.euclidean import Euclidean
from equiclust.geometry.inputs import with_centers
from equiclust.model.problem import Problem
from equiclust.model.result import Assignment
from equiclust.storage.pickling import Picklable

# Costs that agree to this fraction are equal, so a row at either of the two centres has not been moved.
_TIE = 1e-9
# At most this many costs are held at once.
_COSTS_AT_ONCE = 2**18
# A k-d tree finds the same nearest centres. It is the quicker way among many centres that have few features.
_TREE_CENTERS = 500
_TREE_FEATURES = 12


@dataclass(frozen=True)
class GroupBurden(Picklable):
    """What one group bears. A row of weight 2 counts as two rows, and a group of no weight has NaN for each mean.

    `moved`, `cost` and `nearest_cost` speak of the group's rows that are in a cluster.

    Attributes:
        group: its name as an audit gives it, such as "sex=F".
        column: the column of `sensitive_features` that it comes from.
        value: its value in that column.
        size: its rows, or their weight.
        moved: the fraction of them that are not at their nearest centre.
        cost: their mean cost at their own centres. It is inf if a matrix forbids any of those pairs.
        nearest_cost: their mean cost at their nearest centres, which is where they would be with no constraint.
        left_out: the fraction of the group that has the label -1.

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
    left_out: float = 0.0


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
        names = ("group", "size", "moved", "cost", "nearest_cost", "left_out")
        columns = {name: [getattr(each, name) for each in (*self.groups, self.everyone)] for name in names}
        return frame_of(columns, backend)

    def __repr__(self) -> str:
        entries = (*self.groups, self.everyone)
        width = max(len(each.group) for each in entries)
        lines = [f"{'group':<{width}}  {'size':>10}  {'moved':>6}  {'cost':>10}  nearest cost"]
        lines += [
            f"{each.group:<{width}}  {each.size:>10,.8g}  {each.moved:>6.1%}  "
            f"{each.cost:>10.4g}  {each.nearest_cost:>12.4g}"
            for each in entries
        ]
        if self.everyone.left_out:
            left_out = ["left out", *(f"{each.left_out:>8.1%}" for each in entries)]
            lines = [f"{line}  {cell}" for line, cell in zip(lines, left_out, strict=True)]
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
        labels: each row's cluster, from any tool, as a position in `centers`, or -1 for a row that is left out.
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
    labels = labels.labels if isinstance(labels, Assignment) else labels
    X, labels, sensitive_features, sample_weight = read_together(
        X, labels, sensitive_features, sample_weight, ordered=False
    )
    space, points, placed = with_centers(X, centers, objective, metric)
    problem = Problem.of(
        space, points, [], len(placed), sensitive_features=sensitive_features, sample_weight=sample_weight
    )
    with running(n_jobs) as run:
        return measure_burden(problem, Nearness(space, placed), _checked_labels(labels, problem, run), run)


def _checked_labels(labels: Any, problem: Problem, run: Run) -> Any:
    k, n = problem.request.n_clusters, len(problem.rows)
    wanted = f"labels must be one column of whole numbers from 0 to {k - 1}, or -1, one for each of the {n:,} rows."
    codes, table = read_labels(labels, run, wanted)
    found = [value for _, value in table.names]
    if len(table.columns) != 1 or len(codes) != n or not all(label in range(LEFT_OUT, k) for label in found):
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
        n, centers = points.shape[0], self.centers[self._open]
        step = max(_COSTS_AT_ONCE // len(centers), 1)
        nearest = np.empty(n, np.int64)
        for start in range(0, n, step):
            rows = np.arange(start, min(start + step, n))
            nearest[rows] = self.space.costs(points, centers, rows).argmin(axis=0)
        return self._open[nearest]

    def compare(self, points: Points, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each row's cost at its own centre, its nearest cluster (its own on a tie), and its cost there.

        A pair that a matrix forbids costs inf. A row that is left out has no centre, and NaN for its own cost.
        """
        labels, nearest = labels.astype(np.int32), self._nearest(points).astype(np.int32)
        placed = labels != LEFT_OUT
        own = np.where(placed, self._costs(points, np.where(placed, labels, nearest)), np.nan)
        least = self._costs(points, nearest)
        stays = own <= least * (1 + _TIE)
        return own, np.where(stays, labels, nearest), np.where(stays, own, least)

    def _costs(self, points: Points, labels: np.ndarray) -> np.ndarray:
        """The rows' costs at their centres. A space stores a matrix's `inf` as a high cost, which is undone here."""
        costs = self.space.own_costs(points, self.centers, labels)
        return np.where(costs > self.space.reach**self.space.power, np.inf, costs)


def measure_burden(problem: Problem, nearness: Nearness, labels: Any, run: Run) -> Burden:
    census = problem.request.census
    table, n_classes = census.table, census.table.n_classes

    def of_block(block: Block, own: np.ndarray) -> np.ndarray:
        cost, nearest, least = nearness.compare(block.points, own)
        weights = np.where(own == LEFT_OUT, 0.0, block.full_weights)
        # A row of no weight adds nothing, even at an infinite cost.
        terms = [weights * np.where(weights > 0, values, 0) for values in (1.0, nearest != own, cost, least)]
        terms.append(block.full_weights - weights)
        return np.column_stack([np.bincount(block.classes, term, n_classes) for term in terms])

    sums = table.by_group(total(problem.rows.map_labelled(of_block, labels, run)))
    placed, left_out = sums[:, 0], sums[:, -1]
    sizes = np.column_stack([placed, placed, placed, placed + left_out])
    means = (sums[:, 1:] / np.where(sizes > 0, sizes, np.nan)).tolist()
    names = [(table.label(group), *name) for group, name in enumerate(table.names)] + [("everyone", None, None)]
    *groups, everyone = (
        GroupBurden(*name, float(size), *mean) for name, size, mean in zip(names, census.totals, means, strict=True)
    )
    return Burden(tuple(groups), everyone)
