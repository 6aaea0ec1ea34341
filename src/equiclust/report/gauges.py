"""One measure of every cluster, such as its size or the total of a column, beside its bounds and its target."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from equiclust.constraints.audit import Audit
from equiclust.constraints.base import Constraint
from equiclust.constraints.limits import EVERYONE, Limit
from equiclust.constraints.soft import Soft, unwrapped


@dataclass(frozen=True, eq=False)
class Gauge:
    """One limit of a rule, hard or soft, and how each cluster stands to it.

    Attributes:
        constraint: the rule as it was given, so a soft one is still inside its `Soft`.
        measure, group: as in the audit's checks.
        bounds: 2 × clusters, the least and the most; NaN is no bound.
        held: whether each cluster is within its bounds.
        violated: whether it is outside a bound that is hard.
        overall: the same measure of all clusters together, or NaN if it has none.
        targets: what the rule aims each cluster at, such as an equal part of a total. NaN if it only sets bounds.
    """

    constraint: Constraint
    measure: str
    group: str
    values: np.ndarray
    bounds: np.ndarray
    held: np.ndarray
    violated: np.ndarray
    overall: float
    targets: np.ndarray

    @classmethod
    def of(cls, audit: Audit, constraint: Constraint, limit: Limit, sums: np.ndarray, held: np.ndarray) -> "Gauge":
        """`sums` are each cluster's figure for the limit, before any division by its size."""
        values = sums.astype(float)
        overall = values.sum() if limit.terms else np.nan
        if limit.per is not None:
            per = audit._weights[limit.per].astype(float)
            values, overall = values / np.where(per > 0, per, np.nan), overall / (per.sum() or np.nan)
        group = ", ".join(audit._census.label(term) for term in limit.terms if term != EVERYONE)
        bounds, violated = bounds_of(limit, len(values)), ~held & (not isinstance(constraint, Soft))
        targets = _targets(audit, unwrapped(constraint), limit, bounds)
        return cls(constraint, limit.measure, group, values, bounds, held, violated, overall, targets)

    @classmethod
    def joined(cls, gauges: Sequence["Gauge"]) -> "Gauge":
        """Several gauges of the same measure as one, with the tightest of their bounds."""
        first, bounds = gauges[0], gauges[0].bounds.copy()
        for gauge in gauges[1:]:
            tighten(bounds, gauge.bounds)
        return replace(
            first,
            bounds=bounds,
            held=np.all([gauge.held for gauge in gauges], axis=0),
            violated=np.any([gauge.violated for gauge in gauges], axis=0),
            targets=next((gauge.targets for gauge in gauges if gauge.has_targets), first.targets),
        )

    @property
    def has_targets(self) -> bool:
        return not np.isnan(self.targets).all()

    @property
    def common_bounds(self) -> np.ndarray:
        """The least and the most, where they are the same for every cluster; otherwise NaN."""
        return np.where((self.bounds == self.bounds[:, :1]).all(axis=1), self.bounds[:, 0], np.nan)

    @property
    def worth_showing(self) -> bool:
        """False for a count of faults, such as pairs that are split, when there are none."""
        return bool(self.group) or self.measure == "radius" or not self.held.all()


def bounds_of(limit: Limit, k: int) -> np.ndarray:
    """2 × clusters, as `Gauge.bounds`."""
    return np.array([np.broadcast_to(np.array(side, float), k) for side in (limit.lower, limit.upper)])


def tighten(bounds: np.ndarray, more: np.ndarray) -> None:
    """Narrow `bounds`, in place, to what `more` allows too."""
    np.fmax(bounds[0], more[0], out=bounds[0])
    np.fmin(bounds[1], more[1], out=bounds[1])


def _targets(audit: Audit, rule: Constraint, limit: Limit, bounds: np.ndarray) -> np.ndarray:
    """A size or total with a tolerance aims at its part of all rows', and a mean with `within` at their mean."""
    totals, k, parts = audit._census.totals, bounds.shape[1], getattr(rule, "parts", None)
    if limit.measure in ("size", "total") and (getattr(rule, "tolerance", None) is not None or parts is not None):
        proportions = np.ones(k) if parts is None else np.array(parts, float)
        return float(totals[limit.group]) * proportions / proportions.sum()
    if getattr(rule, "within", None) is not None:
        return np.full(k, float(totals[limit.group] / totals[limit.per]))
    return np.where(bounds[0] == bounds[1], bounds[0], np.nan)
