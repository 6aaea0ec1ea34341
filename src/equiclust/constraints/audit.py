"""The verdict on a clustering: each measure of each cluster beside its bounds, in exact arithmetic."""

import math
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from importlib.util import find_spec
from itertools import compress
from typing import Any

import narwhals as nw
import numpy as np

from equiclust.constraints.base import Constraint, limits_of
from equiclust.constraints.exact import Exact, show
from equiclust.constraints.kinds import Size
from equiclust.constraints.limits import EVERYONE, Bound, Census, Limit
from equiclust.storage.pickling import Picklable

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


class Audit(Picklable):
    """The result of `audit`. It is true when nothing is violated, and prints as a table.

    Examples:
        >>> import equiclust as eq
        >>> verdict = eq.audit([0, 0, 0, 1], constraints=eq.Size(min=2))
        >>> verdict.ok
        False
        >>> [(check.cluster, check.measure, check.value) for check in verdict.violations]
        [(1, 'size', 1)]
    """

    def __init__(
        self,
        constraints: Sequence[Constraint],
        census: Census,
        units: np.ndarray,
        rows: np.ndarray,
        allow_empty: bool,
        clusters: Sequence[Hashable] | None = None,
        observed: Sequence[tuple[Constraint, Limit, np.ndarray]] = (),
    ) -> None:
        """`units` and `rows` are the tables of `Population.count`. `observed` are the figures that no sum gives."""
        n_clusters = units.shape[1]
        self._census = census
        self._clusters = range(n_clusters) if clusters is None else clusters
        self._weights = census.by_term(units)
        self._rows = census.table.by_group(rows).astype(object)
        self._empty = self._weights[EVERYONE] == 0
        self._allow_empty = allow_empty
        self._limits = limits_of(constraints, census, n_clusters)
        if not any(limit.measure == "size" for _, limit in self._limits):
            self._limits = limits_of([Size()], census, n_clusters) + self._limits
        self._values = [self._measured(limit) for _, limit in self._limits]
        self._limits += [(constraint, limit) for constraint, limit, _ in observed]
        self._values += [figures.astype(object) for *_, figures in observed]
        self._held = np.array([self._holds(limit, v) for (_, limit), v in zip(self._limits, self._values, strict=True)])

    def _measured(self, limit: Limit) -> np.ndarray:
        counts = self._rows if limit.measure == "rows" else self._weights
        first, *others = (counts[group] * factor for group, factor in limit.terms.items())
        return sum(others, first)

    def _holds(self, limit: Limit, value: np.ndarray) -> np.ndarray:
        held = np.ones(len(self._empty), bool)
        for sign, bound in ((-1, limit.lower), (1, limit.upper)):
            if isinstance(bound, tuple):
                held &= [b is None or sign * v <= sign * b for v, b in zip(value, bound, strict=True)]
            elif isinstance(bound, float):
                held &= sign * value <= sign * bound
            elif bound is not None:
                per = 1 if limit.per is None else self._weights[limit.per]
                held &= value * (sign * bound.denominator) <= per * (sign * bound.numerator)
        if self._allow_empty:
            return held if limit.measure in ("count", "rows") else held | (self._empty & (value == 0))
        return held & ~self._empty if limit.measure == "size" else held

    def _plain_state(self) -> dict[str, Any]:
        return {"checks": [dict(vars(check)) for check in self.checks], "held": self._held}

    def _set_plain_state(self, state: dict[str, Any]) -> None:
        if "held" in state:
            self._held = state["held"]
            self.checks = [Check(**check) for check in state["checks"]]
        else:  # the first release pickled its tables
            vars(self).update(state)
            self._values = [self._measured(limit) for _, limit in self._limits]

    def _checks(self, wanted: np.ndarray) -> Iterator[Check]:
        if "checks" in vars(self):  # all that an unpickled audit has
            yield from compress(self.checks, wanted.T.flat)
            return
        titles = {id(constraint): "" for constraint, _ in self._limits}
        for cluster, index in zip(*np.nonzero(wanted.T), strict=True):
            constraint, limit = self._limits[index]
            title = titles[id(constraint)] = titles[id(constraint)] or repr(constraint)
            value = self._values[index][cluster]
            if limit.per is not None:
                per = self._weights[limit.per, cluster]
                value = Fraction(value) / per if per else None
            group = self._census.subject(limit)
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
    return "inf" if number == math.inf else show(number)
