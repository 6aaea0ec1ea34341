"""An audit as arrays to print and plot: each cluster's size, shares and other measures, and what is not met."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property
from itertools import chain, islice
from typing import NamedTuple

import numpy as np

from equiclust.constraints.aims import LEFT_OUT
from equiclust.constraints.audit import Audit, Check
from equiclust.constraints.base import Constraint
from equiclust.constraints.breaches import RowBreaches, SumBreaches
from equiclust.constraints.kinds import Size
from equiclust.constraints.limits import EVERYONE, Limit
from equiclust.constraints.soft import Soft
from equiclust.constraints.wishes import Pin
from equiclust.report.gauges import Gauge, bounds_of, tighten

# These measures have a limit for each group, colour or pair of groups, and are shown through the groups' shares.
_THROUGH_SHARES = ("share", "ratio", "rows", "count", "sum")


class Miss(NamedTuple):
    """One place where a soft rule is not met. It is the audit's `Breach`, with what it takes to put that in words.

    Attributes:
        cluster: its name. For a rule on rows it is that of the first row, or None if that row is left out.
        check: for a rule on sums, the cluster's value beside its bounds.
        rows: for a rule on rows, the positions of the row or the pair.
    """

    cluster: Hashable
    measure: str
    amount: float
    check: Check | None = None
    rows: tuple[int, ...] = ()


class SoftResult(NamedTuple):
    """How far one soft rule is from being met: its whole breach, and the number of places where it is missed."""

    soft: Soft
    total: float
    n_misses: int
    found: Sequence[SumBreaches | RowBreaches]


@dataclass(frozen=True, eq=False)
class Scorecard:
    """An audit in floats. Verdicts stay those of the exact arithmetic. The colours of chromatic rules are left out.

    The bounds of soft rules are shown as those of hard rules are. Only hard rules count as checks.

    Attributes:
        clusters: their names or numbers.
        groups: each as (column, value), and `group_labels` as "column=value".
        size: each cluster's weight, which is its `rows` if rows are not weighted, within all the bounds on it.
        counts: clusters × groups, in weight.
        group_totals: each group's weight among all rows, with those that are left out.
        share_bounds: 2 × groups, the least and the most; NaN is no bound.
        share_held: clusters × groups, whether each share is within bounds.
        share_violated: the same shape, whether it is outside a bound that is hard.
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
    group_totals: np.ndarray
    share_bounds: np.ndarray
    share_held: np.ndarray
    share_violated: np.ndarray
    gauges: list[Gauge]
    failures: dict[Constraint, int]
    distance_unit: str | None = None

    @classmethod
    def of(cls, audit: Audit, distance_unit: str | None = None) -> "Scorecard":
        table, k = audit._census.table, len(audit._clusters)
        share_bounds, share_held = np.full((2, len(table.names)), np.nan), np.ones((k, len(table.names)), bool)
        share_violated, gauges = ~share_held, []
        colours: set[int] = set()
        measured: set[int] = set()
        for constraint, limit, sums, held in _limits(audit):
            (colours if limit.measure == "rows" else measured).update(limit.terms)
            if limit.measure == "share":
                tighten(share_bounds[:, limit.group, None], bounds_of(limit, 1))
                share_held[:, limit.group] &= held
                share_violated[:, limit.group] |= ~held & (not isinstance(constraint, Soft))
            elif limit.measure not in _THROUGH_SHARES:
                gauges.append(Gauge.of(audit, constraint, limit, sums, held))
        shown = [group for group in range(len(table.names)) if group in measured or group not in colours]
        return cls(
            audit=audit,
            clusters=audit._clusters,
            groups=[table.names[group] for group in shown],
            group_labels=[table.label(group) for group in shown],
            rows=audit._rows[EVERYONE].astype(np.int64),
            size=Gauge.joined([gauge for gauge in gauges if gauge.measure == "size"]),
            counts=audit._weights[shown].astype(float).T,
            group_totals=audit._census.totals[shown].astype(float),
            share_bounds=share_bounds[:, shown],
            share_held=share_held[:, shown],
            share_violated=share_violated[:, shown],
            gauges=gauges,
            failures=_failures(audit),
            distance_unit=distance_unit,
        )

    def named(self, names: Sequence[Hashable]) -> "Scorecard":
        """The same scorecard, with a name for each cluster."""
        if len(names) != len(self.clusters):
            raise ValueError(f"There are {len(names):,} names for {len(self.clusters):,} clusters. Give one for each.")
        return replace(self, clusters=list(names))

    def positions(self, labels: Sequence[Hashable]) -> np.ndarray:
        """The position in `clusters` of each of these labels, as the audit got them, or -1 for one that is left out."""
        return np.array([self._positions.get(label, LEFT_OUT) for label in labels], np.int64)

    @cached_property
    def _positions(self) -> dict[Hashable, int]:
        return {cluster: position for position, cluster in enumerate(self.audit._clusters)}

    @property
    def sizes(self) -> np.ndarray:
        return self.size.values

    @property
    def others(self) -> list[Gauge]:
        """The gauges that are worth a column and a plot, beside sizes and shares."""
        return [gauge for gauge in self.gauges if gauge.measure != "size" and gauge.worth_showing]

    @property
    def groups_with_shares(self) -> list[int]:
        """The groups whose shares a table lists. One that `Even` counts needs none, unless that is bounded too."""
        counted = {gauge.group for gauge in self.gauges if gauge.measure == "even"}
        bounded = ~np.isnan(self.share_bounds).all(axis=0)
        return [group for group, label in enumerate(self.group_labels) if label not in counted or bounded[group]]

    @property
    def shares(self) -> np.ndarray:
        """Clusters × groups; NaN in an empty cluster."""
        return self.counts / np.where(self.sizes > 0, self.sizes, np.nan)[:, None]

    @property
    def overall_shares(self) -> np.ndarray:
        """Each group's share of all rows, with those that are left out. The bounds of `Proportional` lie around it."""
        return self.group_totals / self.total_weight

    @property
    def total_weight(self) -> float:
        """The weight of all rows, with those that are left out."""
        return float(self.audit._census.totals[EVERYONE])

    @property
    def rows_left_out(self) -> int:
        """The rows that have the label -1."""
        return int(self.audit._census.rows.sum() - self.rows.sum())

    @property
    def weight_left_out(self) -> float:
        return float(self.audit.left_out)

    @property
    def groups_left_out(self) -> np.ndarray:
        """The weight of each group that is in no cluster."""
        census, position = self.audit._census, {name: at for at, name in enumerate(self.audit._census.table.names)}
        shown = [position[name] for name in self.groups]
        return (census.totals[shown] - self.audit._weights[shown].sum(axis=1)).astype(float)

    @property
    def bounds_shares(self) -> bool:
        """Whether any rule is best seen in the groups' shares."""
        measures = {limit.measure for _, limit, *_ in _limits(self.audit)}
        return bool(self.groups) and not measures.isdisjoint(_THROUGH_SHARES)

    @property
    def on_groups(self) -> bool:
        """Whether any constraint is about groups."""
        n_groups = len(self.audit._census.table.names)
        return any(0 <= term < n_groups for _, limit, *_ in _limits(self.audit) for term in limit.terms)

    @property
    def weighted(self) -> bool:
        return not np.array_equal(self.rows, self.sizes) or self.rows_left_out != self.weight_left_out

    @property
    def constraints(self) -> list[Constraint]:
        """Those that were asked for. The audit adds an unbounded `Size`, to check that no cluster is empty."""
        return [constraint for constraint in self.failures if constraint != Size()]

    @property
    def n_checks(self) -> int:
        return self.audit._held.size + len(self.audit._overall)

    @property
    def n_failed(self) -> int:
        return self.audit._n_violations

    @property
    def n_changes(self) -> int:
        """The rows that are not in the cluster that a soft pin, such as an old plan, gives them."""
        return max((each.n_misses for each in self.soft_results if isinstance(each.soft.rule, Pin)), default=0)

    def violations(self, most: int) -> list[Check]:
        """The first checks that fail: those of the whole clustering, whose cluster is None, and then each cluster's."""
        overall = (check for check in self.audit._overall if not check.ok)
        by_cluster = (
            replace(check, cluster=self.clusters[self._positions[check.cluster]])
            for check in self.audit._checks(~self.audit._held)
        )
        return list(islice(chain(overall, by_cluster), most))

    @cached_property
    def soft_results(self) -> list[SoftResult]:
        """One for each soft rule, in the order of the constraints."""
        softs = [each for each in self.audit._constraints if isinstance(each, Soft)]
        return [
            SoftResult(soft, float(total), sum(map(_n_misses, found)), found)
            for soft, total, found in zip(softs, self.audit.breach_totals, self.audit._by_soft, strict=True)
        ]

    def misses(self, result: SoftResult, most: int, *, distinct: bool = False) -> list[Miss]:
        """The first places where one soft rule is not met.

        If `distinct`, a pair that was given several times, in either order, is one miss whose amount is that number.
        """
        listed = (
            self._row_misses(each, distinct) if isinstance(each, RowBreaches) else self._sum_misses(each)
            for each in result.found
        )
        return list(islice(chain.from_iterable(listed), most))

    def _row_misses(self, found: RowBreaches, distinct: bool) -> Iterator[Miss]:
        times = np.ones(len(found.rows), np.int64)
        if distinct and len(found.rows):
            _, firsts, counts = np.unique(np.sort(found.rows, axis=1), axis=0, return_index=True, return_counts=True)
            times[:] = 0
            times[firsts] = counts
        for at in np.flatnonzero(times):
            cluster = None if found.labels[at] == LEFT_OUT else self.clusters[found.labels[at]]
            yield Miss(cluster, found.measure, int(times[at]), rows=tuple(found.rows[at].tolist()))

    def _sum_misses(self, found: SumBreaches) -> Iterator[Miss]:
        audit, limit = self.audit, found.limit
        sums, what = audit._measured(limit), (repr(found.soft), limit.measure, audit._census.subject(limit))
        for cluster in np.flatnonzero(found.amounts).tolist():
            per = 1 if limit.per is None else audit._weights[limit.per, cluster]
            value = Fraction(sums[cluster]) / per if per else None
            check = Check(self.clusters[cluster], *what, value, *limit.bounds(cluster), False)
            yield Miss(check.cluster, limit.measure, float(found.amounts[cluster]), check)


def _n_misses(found: SumBreaches | RowBreaches) -> int:
    return len(found.rows) if isinstance(found, RowBreaches) else int(np.count_nonzero(found.amounts))


def _limits(audit: Audit) -> Iterator[tuple[Constraint, Limit, np.ndarray, np.ndarray]]:
    """Each hard limit and then each soft one: its rule, itself, the clusters' sums, and which clusters meet it."""
    for (constraint, limit), sums, held in zip(audit._limits, audit._values, audit._held, strict=True):
        yield constraint, limit, sums, held
    for found in chain(*audit._by_soft):
        if isinstance(found, SumBreaches):
            yield found.soft, found.limit, audit._measured(found.limit), found.amounts == 0


def _failures(audit: Audit) -> dict[Constraint, int]:
    """Limits are many and constraints slow to hash, so they are first counted by identity."""
    constraints = {id(each): each for each in (*audit._constraints, *(constraint for constraint, _ in audit._limits))}
    counts = dict.fromkeys(constraints, 0)
    for (constraint, _), failed in zip(audit._limits, (~audit._held).sum(axis=1).tolist(), strict=True):
        counts[id(constraint)] += failed
    if overall := [check.constraint for check in audit._overall if not check.ok]:
        for key, constraint in constraints.items():
            counts[key] += overall.count(repr(constraint))
    return {constraints[key]: count for key, count in counts.items()}
