"""What a run found. It holds counts, totals and a sample, never all rows, so its size does not grow with the table."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import linear_sum_assignment

from equiclust._run import Run
from equiclust.data.rows import Block, Rows, total
from equiclust.estimators.burden import Burden, GroupBurden
from equiclust.model.shadow_prices import ShadowPrice
from equiclust.report.scorecard import Scorecard
from equiclust.report.units import CostMeasure, FeatureUnits

SAMPLE_ROWS = 5_000
_MOST_MATCHED, _ROWS_A_MATCH = 2_000, 100


def sampled_rows(n_rows: int, most: int = SAMPLE_ROWS) -> np.ndarray:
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
    rows = sampled_rows(len(labels), max(SAMPLE_ROWS, _ROWS_A_MATCH * k))
    overlaps = np.bincount(labels[rows].astype(np.int64) * k + others[rows], minlength=k * k).reshape(k, k)
    return linear_sum_assignment(overlaps, maximize=True)[1]


@dataclass(frozen=True, eq=False)
class Profile:
    """Each feature's weighted mean in each cluster (NaN in an empty one), and its mean and deviation in all."""

    means: np.ndarray
    overall: np.ndarray
    deviation: np.ndarray

    @classmethod
    def of(cls, rows: Rows, labels: Any, k: int, origin: np.ndarray, run: Run) -> "Profile":
        """Sums are taken about an `origin` among the rows, so that squares keep their precision."""

        def of_block(block: Block, own: np.ndarray) -> tuple[np.ndarray, ...]:
            weights, offsets = block.full_weights, block.points - origin
            members = sparse.csc_array((weights, own, np.arange(len(own) + 1)), shape=(k, len(own)))
            return members.sum(axis=1), members @ offsets, weights @ np.square(offsets, out=offsets)

        sizes, sums, squares = total(rows.map_labelled(of_block, labels, run))
        overall = sums.sum(axis=0) / sizes.sum()
        deviation = np.sqrt(np.maximum(squares / sizes.sum() - overall**2, 0))
        return cls(origin + sums / np.where(sizes > 0, sizes, np.nan)[:, None], origin + overall, deviation)

    @property
    def contrasts(self) -> np.ndarray:
        """Clusters × features: how far each mean lies from the overall one, in standard deviations."""
        # A constant feature has only rounding error for a deviation.
        varies = self.deviation > 1e-13 * np.abs(self.overall)
        return (self.means - self.overall) / np.where(varies, self.deviation, np.inf)


@dataclass(frozen=True, eq=False)
class DrawnRows:
    """Some rows and their clusters. For a matrix of distances, a row's point is its distances to the centres."""

    points: np.ndarray
    labels: np.ndarray


@dataclass(frozen=True, eq=False)
class Outlines:
    """The clusters of a map of areas, in its own x and y.

    Attributes:
        rings: for each cluster, its closed outlines. Those of holes run the other way round.
        neighbors: the pairs of clusters that touch.
        middles: a point inside each cluster, or NaN.
    """

    rings: list[list[np.ndarray]]
    neighbors: np.ndarray
    middles: np.ndarray


@dataclass(frozen=True, eq=False)
class Baseline:
    """The same kind of clustering with no constraint, audited against the constraints."""

    cost: float
    scorecard: Scorecard


@dataclass(frozen=True, eq=False)
class Costs:
    """The side of a result that needs centres. Costs are in `measure.unit`.

    Attributes:
        gap: at most this fraction of the cost could be saved with the same centres.
        centers: in prepared units; None for a matrix of distances.
        center_rows: for medoids, their rows in the table or among the candidates, from 1; 0 for another fixed site.
        guarantee: a proven bound on the cost ÷ the cost of the best clustering under the constraints.
        lower_bound: a proven cost that no such clustering is below, if one was sought.
        center_names: what those rows or candidates are called, if they have names.
        burden: who is not at their nearest centre.
        binding: the assignment's `shadow_prices`.
        progress: the work that the search had done, and its best cost, at each improvement.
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

    @property
    def price(self) -> float | None:
        return None if self.baseline is None else price(self.cost, self.baseline.cost)

    @property
    def certified(self) -> bool:
        """Whether a proof about all centres was sought or found."""
        return self.guarantee is not None or self.lower_bound is not None


@dataclass(frozen=True, eq=False)
class Findings:
    """What the summary, the JSON record and the report read. An audit has no `costs`."""

    source: str
    rows_read: int
    units: FeatureUnits
    scorecard: Scorecard
    costs: Costs | None = None
    profile: Profile | None = None
    drawn: DrawnRows | None = None
    outlines: Outlines | None = None
    weight_column: str | None = None

    @property
    def rows(self) -> int:
        """The rows that have a cluster."""
        return int(self.scorecard.rows.sum())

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
