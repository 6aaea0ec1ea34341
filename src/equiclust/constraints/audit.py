"""Checking anyone's labels against constraints, in exact arithmetic."""

from collections.abc import Hashable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from importlib.util import find_spec
from typing import Any

import narwhals as nw
import numpy as np

from equiclust.constraints.base import Constraint, limits_of
from equiclust.constraints.exact import Exact, exact_sums, show
from equiclust.constraints.groups import ClassTable, Groups
from equiclust.constraints.kinds import Size, as_constraints
from equiclust.constraints.limits import EVERYONE, Bound, Census, Limit
from equiclust.constraints.weights import read_weights

_MOST_LINES = 200


@dataclass(frozen=True)
class Check:
    """One measure of one cluster, beside its bounds. Numbers are exact; `value` is None for a ratio to nothing."""

    cluster: Hashable
    constraint: str
    measure: str
    group: str
    value: Exact | None
    lower: Bound
    upper: Bound
    ok: bool


class Audit:
    """The result of `audit`. It is true when nothing is violated, and prints as a table."""

    def __init__(
        self,
        constraints: Sequence[Constraint],
        census: Census,
        units: np.ndarray,
        rows: np.ndarray,
        allow_empty: bool,
        clusters: Sequence[Hashable] | None = None,
    ) -> None:
        """`units` and `rows` are classes × clusters: exact weights, and numbers of rows."""
        n_clusters = units.shape[1]
        self._census = census
        self._clusters = range(n_clusters) if clusters is None else clusters
        self._weights = census.weigh(census.table.by_group(units))
        self._rows = census.table.by_group(rows).astype(object)
        self._empty = self._weights[EVERYONE] == 0
        self._allow_empty = allow_empty
        self._limits = limits_of(constraints, census, n_clusters)
        if not any(limit.measure == "size" for _, limit in self._limits):
            self._limits = limits_of([Size()], census, n_clusters) + self._limits
        self._held = np.array([self._holds(limit) for _, limit in self._limits])

    def _measured(self, limit: Limit) -> np.ndarray:
        counts = self._rows if limit.measure == "rows" else self._weights
        first, *others = (counts[group] * factor for group, factor in limit.terms.items())
        return sum(others, first)

    def _holds(self, limit: Limit) -> np.ndarray:
        value, held = self._measured(limit), np.ones(len(self._empty), bool)
        for sign, bound in ((-1, limit.lower), (1, limit.upper)):
            if isinstance(bound, tuple):
                held &= [b is None or sign * v <= sign * b for v, b in zip(value, bound, strict=True)]
            elif bound is not None:
                per = 1 if limit.per is None else self._weights[limit.per]
                held &= value * (sign * bound.denominator) <= per * (sign * bound.numerator)
        if self._allow_empty:
            return held | (self._empty & (limit.measure not in ("count", "rows")))
        return held & ~self._empty if limit.measure == "size" else held

    def _checks(self, wanted: np.ndarray) -> Iterator[Check]:
        label = self._census.table.label
        values = {index: self._measured(self._limits[index][1]) for index in np.flatnonzero(wanted.any(axis=1))}
        titles = {id(constraint): "" for constraint, _ in self._limits}
        for cluster, index in zip(*np.nonzero(wanted.T), strict=True):
            constraint, limit = self._limits[index]
            title = titles[id(constraint)] = titles[id(constraint)] or repr(constraint)
            value = values[index][cluster]
            if limit.per is not None:
                per = self._weights[limit.per, cluster]
                value = Fraction(value) / per if per else None
            group = ", ".join(label(group) for group in limit.terms if group != EVERYONE)
            if limit.measure == "ratio" and limit.per is not None:
                group += f" ÷ {label(limit.per)}"
            held = bool(self._held[index, cluster])
            lower, upper = limit.bounds(cluster)
            yield Check(self._clusters[cluster], title, limit.measure, group, value, lower, upper, held)

    @property
    def ok(self) -> bool:
        """Whether every constraint holds in every cluster."""
        return bool(self._held.all())

    @cached_property
    def checks(self) -> list[Check]:
        """Every measure of every cluster, sizes included."""
        return list(self._checks(np.ones_like(self._held)))

    @cached_property
    def violations(self) -> list[Check]:
        """The checks that fail."""
        return list(self._checks(~self._held))

    def to_frame(self, backend: str | None = None) -> Any:
        """The checks as a data frame, with floats for numbers.

        Args:
            backend: "pandas" or "polars"; by default pandas where it is installed.
        """
        columns = {name: [getattr(check, name) for check in self.checks] for name in Check.__annotations__}
        numbers = {name: np.array(columns[name], dtype=float) for name in ("value", "lower", "upper")}
        chosen: Any = backend or ("pandas" if find_spec("pandas") else "polars")
        return nw.from_dict(columns | numbers, backend=chosen).to_native()

    def __bool__(self) -> bool:
        return self.ok

    def __repr__(self) -> str:
        broken, total = int((~self._held).sum()), self._held.size
        verdict = f"{broken:,} of {total:,} checks fail." if broken else f"All {total:,} checks hold: no violation."
        wanted = ~self._held if broken and total > _MOST_LINES else np.ones_like(self._held)
        left_out = total - min(int(wanted.sum()), _MOST_LINES)
        wanted &= (np.cumsum(wanted.T).reshape(wanted.T.shape) <= _MOST_LINES).T
        lines = [("cluster", "measure", "value", "lower", "upper", "")]
        for check in self._checks(wanted):
            numbers = (_figure(check.measure, number) for number in (check.value, check.lower, check.upper))
            what = f"{check.measure} of {check.group}" if check.group else check.measure
            lines.append((str(check.cluster), what, *numbers, "ok" if check.ok else "VIOLATED"))  # type: ignore[arg-type]
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        table = [
            "  ".join(
                f"{cell:{side}{width}}" for cell, side, width in zip(line, "><>>><", widths, strict=True)
            ).rstrip()
            for line in lines
        ]
        return "\n".join([verdict, *table, *[f"… and {left_out:,} more: see to_frame()."] * bool(left_out)])


def _figure(measure: str, number: Bound) -> str:
    if number is None:
        return "-"
    if measure in ("share", "ratio"):
        return format(float(number), ".3%" if measure == "share" else ".4f")
    return show(number)


@contextmanager
def reading_labels() -> Iterator[None]:
    """Labels are read as groups are, but an error must speak of labels."""
    try:
        yield
    except ValueError:
        raise ValueError("labels must be one column, with a cluster for every row and no missing value.") from None


def listed_clusters(
    labels: ClassTable, rules: Sequence[Constraint], n_clusters: int | None
) -> tuple[Sequence[Any], np.ndarray]:
    """The clusters to audit, and the position among them of each label that occurs."""
    if len(labels.columns) != 1:
        raise ValueError("labels must be one column, with a cluster for every row and at least one row.")
    found: list[Any] = [value for _, value in labels.names]
    count = n_clusters if n_clusters is not None else max((rule._clusters() for rule in rules), default=0)
    if count and all(label in range(count) for label in found):
        return range(count), np.array(found, int)
    if n_clusters is not None:
        raise ValueError(f"With n_clusters={n_clusters}, labels must be whole numbers from 0 to {n_clusters - 1}.")
    return found, np.arange(len(found))


def audit(
    labels: Any,
    sensitive_features: Any = None,
    constraints: Any = None,
    *,
    sample_weight: Any = None,
    n_clusters: int | None = None,
    allow_empty: bool = True,
) -> Audit:
    """The public `audit`, for labels in memory."""
    with reading_labels():
        found = Groups.from_columns(labels)
    rules = as_constraints(constraints, sensitive_features is not None)
    clusters, positions = listed_clusters(found._table, rules, n_clusters)
    groups = Groups._read(sensitive_features, len(found))
    weights = read_weights(sample_weight, len(found))
    shape = (groups._table.n_classes, len(clusters))
    cells = groups.classes.astype(np.int64) * shape[1] + positions[found.classes]
    units = exact_sums(cells, weights.values, shape[0] * shape[1]).reshape(shape)
    rows = np.bincount(cells, minlength=units.size).reshape(shape)
    return Audit(rules, Census.of(groups, weights), units, rows, allow_empty, clusters)
