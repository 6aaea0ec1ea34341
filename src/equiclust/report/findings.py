"""What a run found: counts, totals and a sample, and for a table in memory, each row's cluster and name."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import linear_sum_assignment

from equiclust._run import Run
from equiclust.constraints.aims import LEFT_OUT
from equiclust.data.rows import Block, Rows, total
from equiclust.estimators.burden import Burden, GroupBurden
from equiclust.model.shadow_prices import ShadowPrice
from equiclust.report.areas import Areas, compactness
from equiclust.report.scorecard import Scorecard
from equiclust.report.units import CostMeasure, FeatureUnits

_SAMPLED_ROWS = 5_000  # More dots only hide each other in a plot.
_ROWS_PER_MATCH = 100  # So many rows of each cluster tell which cluster of another clustering it overlaps most.
_MOST_MATCHED = 2_000  # Matching takes time that is cubic in the clusters, so beyond this they keep their order.


def sampled_rows(n_rows: int, most: int = _SAMPLED_ROWS) -> np.ndarray:
    """The rows to draw: all of a small table, and the same ones each time of a large one."""
    return np.sort(np.random.default_rng(0).choice(n_rows, min(n_rows, most), replace=False))


def price(cost: float, unconstrained: float) -> float | None:
    """The price of fairness: by what fraction the constraints raise the cost. None if they raise it from 0."""
    if unconstrained == 0:
        return None if cost else 0.0
    return max(cost / unconstrained - 1, 0.0)


def matching(labels: Any, others: Any, k: int) -> np.ndarray:
    """For each cluster of `labels`, the one in `others` that it overlaps most on a sample. None is taken twice."""
    if k > _MOST_MATCHED:
        return np.arange(k)
    rows = sampled_rows(len(labels), max(_SAMPLED_ROWS, _ROWS_PER_MATCH * k))
    own, other = labels[rows].astype(np.int64), others[rows]
    placed = (own != LEFT_OUT) & (other != LEFT_OUT)
    overlaps = np.bincount(own[placed] * k + other[placed], minlength=k * k).reshape(k, k)
    return linear_sum_assignment(overlaps, maximize=True)[1]


@dataclass(frozen=True, eq=False)
class Profile:
    """Each feature's weighted mean in each cluster (NaN in an empty one), and its mean and deviation in all rows."""

    means: np.ndarray
    overall: np.ndarray
    deviation: np.ndarray

    @classmethod
    def of(cls, rows: Rows, labels: Any, k: int, origin: np.ndarray, run: Run) -> "Profile":
        """Sums are taken about an `origin` among the rows, so that squares keep their precision."""

        def of_block(block: Block, own: np.ndarray) -> tuple[np.ndarray, ...]:
            weights, offsets = block.full_weights, block.points - origin
            # The rows that are left out make one more line, which counts only in the overall figures.
            lines = np.where(own == LEFT_OUT, k, own.astype(np.int64))
            members = sparse.csc_array((weights, lines, np.arange(len(own) + 1)), shape=(k + 1, len(own)))
            return members.sum(axis=1), members @ offsets, weights @ np.square(offsets, out=offsets)

        sizes, sums, squares = total(rows.map_labelled(of_block, labels, run))
        overall = sums.sum(axis=0) / sizes.sum()
        deviation = np.sqrt(np.maximum(squares / sizes.sum() - overall**2, 0))
        return cls(origin + sums[:k] / np.where(sizes > 0, sizes, np.nan)[:k, None], origin + overall, deviation)

    @property
    def contrasts(self) -> np.ndarray:
        """Clusters × features: how far each mean lies from the overall one, in standard deviations."""
        # A constant feature has only rounding error for a deviation.
        varies = self.deviation > 1e-13 * np.abs(self.overall)
        return (self.means - self.overall) / np.where(varies, self.deviation, np.inf)


@dataclass(frozen=True, eq=False)
class DrawnRows:
    """Some rows, by their positions, with their points and clusters.

    For a matrix of distances, a row's point is its distances to the centres.
    """

    rows: np.ndarray
    points: np.ndarray
    labels: np.ndarray


@dataclass(frozen=True, eq=False)
class Baseline:
    """The same kind of clustering with no constraint, audited against the constraints."""

    cost: float
    scorecard: Scorecard


@dataclass(frozen=True, eq=False)
class Costs:
    """The side of a result that needs centres. Costs are in `measure.unit`.

    Attributes:
        gap: at most this fraction of the objective could be saved with the same centres.
        centers: in prepared units; None for a matrix of distances.
        center_rows: for medoids, their rows in the table or among the candidates, from 1; 0 for another fixed site.
        guarantee: a proven bound on the cost ÷ the cost of the best clustering under the constraints.
        lower_bound: a proven cost that no such clustering is below, if one was sought.
        center_names: what those rows or candidates are called, if they have names.
        burden: who is not at their nearest centre.
        binding: the assignment's `shadow_prices`.
        progress: the work that the search had done, and its best cost, at each improvement.
        objective: the assignment's, which is the cost with all prices. None means the same as `cost`.
        k_center: whether the objective is the greatest distance from a row to its centre.
    """

    measure: CostMeasure
    cost: float
    gap: float
    centers: np.ndarray | None = None
    center_rows: np.ndarray | None = None
    among_candidates: bool = False
    baseline: Baseline | None = None
    guarantee: float | None = None
    lower_bound: float | None = None
    center_names: Sequence[Any] | None = None
    burden: Burden | None = None
    binding: Sequence[ShadowPrice] = ()
    progress: Sequence[tuple[float, float]] = ()
    objective: float | None = None
    k_center: bool = False

    @property
    def price(self) -> float | None:
        return None if self.baseline is None else price(self.cost, self.baseline.cost)

    @property
    def certified(self) -> bool:
        """Whether a proof about all centres was sought or found."""
        return self.guarantee is not None or self.lower_bound is not None


@dataclass(frozen=True, eq=False)
class OldPlan:
    """The clusters that the rows had before.

    Attributes:
        labels: each row's old cluster, numbered as the new ones are, or -1 for a row that had none. Numbers from k up
            are clusters that no longer exist.
        gone: the names of those, in order.
    """

    labels: np.ndarray
    gone: Sequence[str] = ()


@dataclass(frozen=True, eq=False)
class Findings:
    """What the summary, the JSON record and the report read. An audit has no `costs`.

    The fields that have an entry for each row follow the rows that were clustered, which are those of the file less any
    with a missing value. They are None for a table in chunks.

    Attributes:
        rows_read: all rows of the file.
        title: the report's heading. By default it is made from `source`.
        names: a name for each cluster, in the order of their numbers. They replace the numbers in `scorecard.clusters`
            and in its violations and breaches, so whatever reads the scorecard shows them.
        labels: each row's cluster, as a position in `scorecard.clusters`, or -1 if it is left out.
        row_names: what each row is called. A row whose entry is None goes by its number.
        row_numbers: each row's number in its file, from 1. None means 1, 2, 3 and so on.
        row_values: by column, the numbers or text that the map shows beside a row's name.
        old_plan: what `--keep` started from. With it, the report lists who changes, from where to where.
        areas: the rows' polygons. With them, the report has a map and each cluster's compactness.
    """

    source: str
    rows_read: int
    units: FeatureUnits
    scorecard: Scorecard
    costs: Costs | None = None
    profile: Profile | None = None
    drawn: DrawnRows | None = None
    weight_column: str | None = None
    title: str | None = None
    names: Sequence[str] | None = None
    labels: np.ndarray | None = None
    row_names: Any = None
    row_numbers: np.ndarray | None = None
    row_values: Mapping[str, Any] = field(default_factory=dict)
    old_plan: OldPlan | None = None
    areas: Areas | None = None

    def __post_init__(self) -> None:
        if self.names is not None:
            object.__setattr__(self, "scorecard", self.scorecard.named(self.names))

    @property
    def rows(self) -> int:
        """The rows that have a cluster."""
        return int(self.scorecard.rows.sum())

    @property
    def rows_skipped(self) -> int:
        """The rows that took no part because of a missing value. Those left out by `LeaveOut` are not among them."""
        return self.rows_read - self.rows - self.scorecard.rows_left_out

    def row_name(self, row: int) -> str:
        """What the row at a position is called: its name, or else its number in the file, as in "row 12"."""
        name = None if self.row_names is None else self.row_names[int(row)]
        return f"row {row + 1 if self.row_numbers is None else self.row_numbers[row]}" if name is None else str(name)

    def cluster_name(self, label: int) -> str | None:
        """The name of a label of the new plan or the old one. It is None for -1."""
        clusters, gone = self.scorecard.clusters, self.old_plan.gone if self.old_plan else ()
        if label == LEFT_OUT:
            return None
        if label < len(clusters):
            return str(clusters[label])
        return gone[label - len(clusters)] if label < len(clusters) + len(gone) else str(label)

    @cached_property
    def changed_rows(self) -> np.ndarray:
        """The positions of the rows that had a cluster in the old plan, and now have another or none."""
        if self.old_plan is None or self.labels is None:
            return np.empty(0, np.int64)
        return np.flatnonzero((self.old_plan.labels != LEFT_OUT) & (self.old_plan.labels != self.labels))

    @cached_property
    def territories(self) -> np.ndarray | None:
        """Each cluster's polygons as one shape, in the coordinates of `areas.unwrapped()`."""
        if self.areas is None or self.labels is None:
            return None
        return self.areas.unwrapped().territories(self.labels, len(self.scorecard.clusters))

    @property
    def compactness(self) -> np.ndarray | None:
        """For polygons, each cluster's Polsby–Popper score: 1 for a disc, and near 0 for a long or ragged shape."""
        if self.areas is None or self.territories is None:
            return None
        return compactness(self.territories, self.areas.degrees)

    @property
    def made_alike(self) -> bool:
        """Whether the clusters were made like each other. Such a run has means of features, but no centres."""
        return self.costs is None and self.profile is not None

    @property
    def has_cost(self) -> bool:
        """With no features, every division of the rows costs nothing."""
        return self.costs is not None and bool(self.units.names or self.costs.measure.metric == "precomputed")

    @property
    def burdens(self) -> list[GroupBurden]:
        """One for each of the scorecard's groups and a last for everyone; or none, if there are no centres."""
        if self.costs is None or self.costs.burden is None:
            return []
        by_name = {(each.column, each.value): each for each in self.costs.burden}
        return [*(by_name[name] for name in self.scorecard.groups), self.costs.burden.everyone]
