"""Each cluster's size, shares and other measures beside their bounds, as arrays to print and plot."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np

from equiclust.constraints.audit import Audit, Check
from equiclust.constraints.base import Constraint
from equiclust.constraints.kinds import Size
from equiclust.constraints.limits import EVERYONE, Limit

# These measures have a limit for each group, colour or pair of groups, and are shown through the groups' shares.
_THROUGH_SHARES = ("share", "ratio", "rows", "count", "sum")


@dataclass(frozen=True, eq=False)
class Gauge:
    """One measure of every cluster, such as the total of a column, beside its bounds.

    Attributes:
        measure, group: as in the audit's checks.
        bounds: 2 × clusters, the least and the most; NaN is no bound.
        overall: the same measure of all rows together, or NaN if it has none.
    """

    constraint: Constraint
    measure: str
    group: str
    values: np.ndarray
    bounds: np.ndarray
    held: np.ndarray
    overall: float

    @classmethod
    def of(cls, audit: Audit, index: int) -> "Gauge":
        constraint, limit = audit._limits[index]
        values = audit._values[index].astype(float)
        overall = values.sum() if limit.terms else np.nan
        if limit.per is not None:
            per = audit._weights[limit.per].astype(float)
            values, overall = values / np.where(per > 0, per, np.nan), overall / per.sum()
        group = ", ".join(audit._census.label(term) for term in limit.terms if term != EVERYONE)
        return cls(constraint, limit.measure, group, values, _bounds(limit, len(values)), audit._held[index], overall)

    @property
    def common_bounds(self) -> np.ndarray:
        """The least and the most, where they are the same for every cluster; otherwise NaN."""
        return np.where((self.bounds == self.bounds[:, :1]).all(axis=1), self.bounds[:, 0], np.nan)

    @property
    def telling(self) -> bool:
        """False for a count of faults, such as pairs that are split, when there are none."""
        return bool(self.group) or not (self.held.all() and np.isin(self.values, (0, 1)).all())


def _bounds(limit: Limit, k: int) -> np.ndarray:
    return np.array([np.broadcast_to(np.array(side, float), k) for side in (limit.lower, limit.upper)])


def _tighten(bounds: np.ndarray, more: np.ndarray) -> None:
    np.fmax(bounds[0], more[0], out=bounds[0])
    np.fmin(bounds[1], more[1], out=bounds[1])


@dataclass(frozen=True, eq=False)
class Scorecard:
    """An audit in floats. Verdicts stay those of the exact arithmetic. The colours of chromatic rules are left out.

    Attributes:
        groups: each as (column, value), and `group_labels` as "column=value".
        size: each cluster's weight, which is its `rows` if rows are not weighted, within all the bounds on it.
        counts: clusters × groups, in weight.
        share_bounds: 2 × groups, the least and the most; NaN is no bound.
        share_held: clusters × groups, whether each share is within bounds.
        gauges: one for each limit that is not shown through shares.
        failures: for each constraint, the number of its checks that fail.
        distance_unit: what a radius is measured in, if that is known.
    """

    audit: Audit
    clusters: Sequence[Hashable]
    groups: list[tuple[Hashable, Hashable]]
    group_labels: list[str]
    rows: np.ndarray
    size: Gauge
    counts: np.ndarray
    share_bounds: np.ndarray
    share_held: np.ndarray
    gauges: list[Gauge]
    failures: dict[Constraint, int]
    distance_unit: str | None = None

    @classmethod
    def of(cls, audit: Audit, distance_unit: str | None = None) -> "Scorecard":
        table, k = audit._census.table, len(audit._clusters)
        share_bounds, share_held = np.full((2, len(table.names)), np.nan), np.ones((k, len(table.names)), bool)
        gauges = []
        colours: set[int] = set()
        measured: set[int] = set()
        for index, (_, limit) in enumerate(audit._limits):
            (colours if limit.measure == "rows" else measured).update(limit.terms)
            if limit.measure == "share":
                _tighten(share_bounds[:, limit.group, None], _bounds(limit, 1))
                share_held[:, limit.group] &= audit._held[index]
            elif limit.measure not in _THROUGH_SHARES:
                gauges.append(Gauge.of(audit, index))
        shown = [group for group in range(len(table.names)) if group in measured or group not in colours]
        return cls(
            audit,
            audit._clusters,
            [table.names[group] for group in shown],
            [table.label(group) for group in shown],
            audit._rows[EVERYONE].astype(np.int64),
            _overall_size([gauge for gauge in gauges if gauge.measure == "size"]),
            audit._weights[shown].astype(float).T,
            share_bounds[:, shown],
            share_held[:, shown],
            gauges,
            _failures(audit),
            distance_unit,
        )

    @property
    def sizes(self) -> np.ndarray:
        return self.size.values

    @property
    def others(self) -> list[Gauge]:
        """The gauges that are worth a column and a plot, beside sizes and shares."""
        return [gauge for gauge in self.gauges if gauge.measure != "size" and gauge.telling]

    @property
    def shares(self) -> np.ndarray:
        """Clusters × groups; NaN in an empty cluster."""
        return self.counts / np.where(self.sizes > 0, self.sizes, np.nan)[:, None]

    @property
    def overall_shares(self) -> np.ndarray:
        return self.counts.sum(axis=0) / self.sizes.sum()

    @property
    def bounded(self) -> bool:
        """Whether any bound that is shown is the same for every cluster."""
        bounds = [self.share_bounds, *(gauge.common_bounds for gauge in (self.size, *self.others))]
        return not all(np.isnan(each).all() for each in bounds)

    @property
    def on_groups(self) -> bool:
        """Whether any constraint is about groups."""
        n_groups = len(self.audit._census.table.names)
        return any(0 <= term < n_groups for _, limit in self.audit._limits for term in limit.terms)

    @property
    def weighted(self) -> bool:
        return not np.array_equal(self.rows, self.sizes)

    @property
    def constraints(self) -> list[Constraint]:
        """Those that were asked for. The audit adds an unbounded `Size`, to check that no cluster is empty."""
        return [constraint for constraint in self.failures if constraint != Size()]

    @property
    def n_checks(self) -> int:
        return self.audit._held.size

    @property
    def n_failed(self) -> int:
        return int((~self.audit._held).sum())

    def violations(self, most: int) -> list[Check]:
        """The first checks that fail, cluster by cluster."""
        return list(islice(self.audit._checks(~self.audit._held), most))


def _overall_size(gauges: list[Gauge]) -> Gauge:
    first, bounds = gauges[0], gauges[0].bounds.copy()
    for gauge in gauges[1:]:
        _tighten(bounds, gauge.bounds)
    return replace(first, bounds=bounds, held=np.all([gauge.held for gauge in gauges], axis=0))


def _failures(audit: Audit) -> dict[Constraint, int]:
    """Limits are many and constraints slow to hash, so they are first counted by identity."""
    constraints = {id(constraint): constraint for constraint, _ in audit._limits}
    counts = dict.fromkeys(constraints, 0)
    for (constraint, _), failed in zip(audit._limits, (~audit._held).sum(axis=1).tolist(), strict=True):
        counts[id(constraint)] += failed
    return {constraints[key]: count for key, count in counts.items()}
