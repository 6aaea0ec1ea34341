"""Each cluster's size and shares beside their bounds, as arrays to print and plot."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from itertools import islice

import numpy as np

from equiclust.constraints.audit import Audit, Check
from equiclust.constraints.base import Constraint
from equiclust.constraints.kinds import Size
from equiclust.constraints.limits import EVERYONE


@dataclass(frozen=True, eq=False)
class Scorecard:
    """An audit in floats. Verdicts stay those of the exact arithmetic. The colours of chromatic rules are left out.

    Attributes:
        groups: each as (column, value), and `group_labels` as "column=value".
        sizes: each cluster's weight, which is its `rows` if rows are not weighted.
        counts: clusters × groups, in weight.
        size_bounds: 2 × clusters, the least and the most; NaN is no bound. `share_bounds` is 2 × groups.
        size_held: whether each size is within bounds. `share_held` is clusters × groups.
        failures: for each constraint, the number of its checks that fail.
    """

    audit: Audit
    clusters: Sequence[Hashable]
    groups: list[tuple[Hashable, Hashable]]
    group_labels: list[str]
    rows: np.ndarray
    sizes: np.ndarray
    counts: np.ndarray
    size_bounds: np.ndarray
    share_bounds: np.ndarray
    size_held: np.ndarray
    share_held: np.ndarray
    failures: dict[Constraint, int]

    @classmethod
    def of(cls, audit: Audit) -> "Scorecard":
        table, k = audit._census.table, len(audit._clusters)
        size_bounds, share_bounds = np.full((2, k), np.nan), np.full((2, len(table.names)), np.nan)
        size_held, share_held = np.ones(k, bool), np.ones((k, len(table.names)), bool)
        failures: dict[Constraint, int] = {}
        colours: set[int] = set()
        measured: set[int] = set()
        for (constraint, limit), held in zip(audit._limits, audit._held, strict=True):
            if constraint not in failures or not held.all():
                failures[constraint] = failures.get(constraint, 0) + int((~held).sum())
            (colours if limit.measure == "rows" else measured).update(limit.terms)
            if limit.measure == "size":
                _tighten(size_bounds, np.array([limit.bounds(cluster) for cluster in range(k)], float).T)
                size_held &= held
            elif limit.measure == "share":
                _tighten(share_bounds[:, limit.group, None], np.array(limit.bounds(0), float)[:, None])
                share_held[:, limit.group] &= held
        shown = [group for group in range(len(table.names)) if group in measured or group not in colours]
        return cls(
            audit,
            audit._clusters,
            [table.names[group] for group in shown],
            [table.label(group) for group in shown],
            audit._rows[EVERYONE].astype(np.int64),
            audit._weights[EVERYONE].astype(float),
            audit._weights[shown].astype(float).T,
            size_bounds,
            share_bounds[:, shown],
            size_held,
            share_held[:, shown],
            failures,
        )

    @property
    def shares(self) -> np.ndarray:
        """Clusters × groups; NaN in an empty cluster."""
        return self.counts / np.where(self.sizes > 0, self.sizes, np.nan)[:, None]

    @property
    def overall_shares(self) -> np.ndarray:
        return self.counts.sum(axis=0) / self.sizes.sum()

    @property
    def common_size_bounds(self) -> np.ndarray:
        """The least and the most, where they are the same for every cluster; otherwise NaN."""
        return np.where((self.size_bounds == self.size_bounds[:, :1]).all(axis=1), self.size_bounds[:, 0], np.nan)

    @property
    def bounded(self) -> bool:
        """Whether any bound on a size or share is the same for every cluster."""
        return not (np.isnan(self.common_size_bounds).all() and np.isnan(self.share_bounds).all())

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


def _tighten(bounds: np.ndarray, more: np.ndarray) -> None:
    np.fmax(bounds[0], more[0], out=bounds[0])
    np.fmin(bounds[1], more[1], out=bounds[1])
