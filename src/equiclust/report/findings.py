"""What a run found. It holds counts, totals and a sample, never all rows, so its size does not grow with the table."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import linear_sum_assignment

from equiclust._run import Run
from equiclust.data.rows import Block, Rows, total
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
        center_rows: for medoids, their rows in the table or among the candidates, from 1.
        guarantee: a proven bound on the cost ÷ the cost of the best clustering under the constraints.
        lower_bound: a proven cost that no such clustering is below, if one was sought.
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
    weight_column: str | None = None

    @property
    def rows(self) -> int:
        """The rows that have a cluster."""
        return int(self.scorecard.rows.sum())
