"""What a job found. It holds counts, totals and a sample, never all rows, so its size does not grow with the table."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.optimize import linear_sum_assignment

from equiclust.cli.tables import Recipe
from equiclust.jobs.method import Measure
from equiclust.jobs.tally import Tally

SAMPLE_ROWS = 5_000
_MOST_MATCHED = 2_000


def sampled_rows(n_rows: int) -> np.ndarray:
    """The rows to draw: all of a small table, and the same ones each time of a large one."""
    return np.sort(np.random.default_rng(0).choice(n_rows, min(n_rows, SAMPLE_ROWS), replace=False))


def price(cost: float, unconstrained: float) -> float | None:
    """The price of fairness: by what fraction the constraints raise the cost. None if they raise it from 0."""
    if unconstrained == 0:
        return None if cost else 0.0
    return max(cost / unconstrained - 1, 0.0)


def matched(labels: np.ndarray, others: np.ndarray, k: int) -> np.ndarray:
    """The same clusters, each under the number of the one in `others` that it overlaps most."""
    if k > _MOST_MATCHED:
        return labels
    overlaps = np.bincount(labels.astype(np.int64) * k + others, minlength=k * k).reshape(k, k)
    return linear_sum_assignment(overlaps, maximize=True)[1][labels]


@dataclass(frozen=True, eq=False)
class Profile:
    """Each feature's weighted mean in each cluster (NaN in an empty one), and its mean and deviation in all."""

    means: np.ndarray
    overall: np.ndarray
    deviation: np.ndarray

    @classmethod
    def of(cls, points: np.ndarray, labels: np.ndarray, weights: np.ndarray | None, k: int) -> "Profile":
        weights = np.ones(len(labels)) if weights is None else weights
        members = sparse.csc_array((weights, labels, np.arange(len(labels) + 1)), shape=(k, len(labels)))
        sizes = members.sum(axis=1)
        overall = weights @ points / weights.sum()
        variance = [weights @ (column - mean) ** 2 for column, mean in zip(points.T, overall, strict=True)]
        means = (members @ points) / np.where(sizes > 0, sizes, np.nan)[:, None]
        return cls(means, overall, np.sqrt(np.array(variance) / weights.sum()))

    @property
    def contrasts(self) -> np.ndarray:
        """Clusters × features: how far each mean lies from the overall one, in standard deviations."""
        # A constant feature has only rounding error for a deviation.
        varies = self.deviation > 1e-13 * np.abs(self.overall)
        return (self.means - self.overall) / np.where(varies, self.deviation, np.inf)


@dataclass(frozen=True, eq=False)
class Sample:
    """Some rows and their clusters. For a matrix of distances, a row's point is its distances to the centres."""

    points: np.ndarray
    labels: np.ndarray


@dataclass(frozen=True, eq=False)
class Baseline:
    """The same kind of clustering with no constraint, audited against the constraints."""

    cost: float
    tally: Tally


@dataclass(frozen=True, eq=False)
class Solution:
    """The side of a result that needs centres. Costs are in `measure.unit`.

    Attributes:
        gap: at most this fraction of the cost could be saved with the same centres.
        centers: in prepared units; None for a matrix of distances.
        center_rows: for medoids, their rows in the table or among the candidates, from 1.
        guarantee: a proven bound on the cost ÷ the cost of the best clustering under the constraints.
        lower_bound: a proven cost that no such clustering is below, if one was sought.
    """

    measure: Measure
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
class Outcome:
    """What the summary, the JSON record and the report read. An audit has no `solution`."""

    source: str
    rows_read: int
    recipe: Recipe
    tally: Tally
    solution: Solution | None = None
    profile: Profile | None = None
    sample: Sample | None = None

    @property
    def rows(self) -> int:
        """The rows that have a cluster."""
        return int(self.tally.rows.sum())
