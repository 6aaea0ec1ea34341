"""The verdict on a clustering: each measure of each cluster beside its bounds, in exact arithmetic."""

import math
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from itertools import chain, compress, islice
from typing import Any, NamedTuple

import numpy as np

from equiclust._frames import frame_of
from equiclust.constraints.aims import leave_out_of
from equiclust.constraints.base import Constraint, exact_bound, limits_of
from equiclust.constraints.breaches import Breach, RowBreaches, SumBreaches, outside_bounds, plain
from equiclust.constraints.exact import Exact, show
from equiclust.constraints.limits import EVERYONE, Bound, Census, Limit
from equiclust.constraints.links import Links
from equiclust.constraints.relations import Labelling, Relation, is_relation
from equiclust.constraints.site_rules import CenterCounts
from equiclust.constraints.sizes import Size
from equiclust.constraints.soft import Soft
from equiclust.storage.pickling import Picklable

# A printed audit lists at most so many checks, and as many breaches.
_MOST_LINES = 200


@dataclass(frozen=True)
class Check:
    """One measure of one cluster, beside its bounds. Numbers are exact; `value` is None for a ratio to nothing.

    `cluster` is None for a measure of the whole clustering: the weight left out, or the centres of a group.
    """

    cluster: Hashable
    constraint: str
    measure: str
    group: str
    value: Exact | None
    lower: Bound
    upper: Bound
    ok: bool


class Observed(NamedTuple):
    """What labels show of the relations, which cannot be judged from sums.

    Attributes:
        hard: each hard relation with its limit, and each cluster's figure.
        soft: the breaches of each soft relation, in order.
    """

    hard: Sequence[tuple[Constraint, Limit, np.ndarray]] = ()
    soft: Sequence[RowBreaches] = ()

    @classmethod
    def of(
        cls, related: Sequence[tuple[Relation, Links]], soft: Sequence[tuple[Soft, Links]], labelling: Labelling
    ) -> "Observed":
        broken = [(each, each.rule._broken(links, labelling)) for each, links in soft]
        return cls(
            [(rule, *rule._measure(links, labelling)) for rule, links in related],
            [RowBreaches(each, each.rule._measured, rows, labelling.labels[rows[:, 0]]) for each, rows in broken],
        )


class Audit(Picklable):
    """The result of `audit`. It is true when no hard rule is violated, and prints as a table.

    Soft rules never make it fail. How far they are from being met is in `breaches` and `breach_totals`.

    Examples:
        >>> import equiclust as eq
        >>> verdict = eq.audit([0, 0, 0, 1], constraints=eq.Size(min=2))
        >>> verdict.ok
        False
        >>> [(check.cluster, check.measure, check.value) for check in verdict.violations]
        [(1, 'size', 1)]
    """

    # The checks of the whole clustering. Audits from older pickles have none.
    _overall: Sequence[Check] = ()

    def __init__(
        self,
        constraints: Sequence[Constraint],
        census: Census,
        units: np.ndarray,
        rows: np.ndarray,
        allow_empty: bool,
        clusters: Sequence[Hashable] | None = None,
        observed: Sequence[tuple[Constraint, Limit, np.ndarray]] = (),
        broken: Sequence[RowBreaches] = (),
    ) -> None:
        """`units` and `rows` are the tables of `Population.count`.

        Relations are judged only by `observed` and `broken`, the two parts of an `Observed`. Quotas among the centres
        are judged only if the census knows the chosen sites.
        """
        n_clusters = units.shape[1]
        self._constraints, self._soft_relations = constraints, broken
        self._census = census
        self._clusters = range(n_clusters) if clusters is None else clusters
        self._weights = census.by_term(units)
        self._rows = census.table.by_group(rows).astype(object)
        self._placed_units, self._placed_rows = units[: census.table.n_classes].sum(axis=1), rows.sum()
        self._empty = self._weights[EVERYONE] == 0
        self._allow_empty = allow_empty
        self._limits = limits_of(constraints, census, n_clusters)
        if not any(limit.measure == "size" for _, limit in self._limits):
            self._limits = limits_of([Size()], census, n_clusters) + self._limits
        self._values = [self._measured(limit) for _, limit in self._limits]
        self._limits += [(constraint, limit) for constraint, limit, _ in observed]
        self._values += [figures.astype(object) for *_, figures in observed]
        self._held = np.array([self._holds(limit, v) for (_, limit), v in zip(self._limits, self._values, strict=True)])
        self._overall = list(self._overall_checks())

    def _overall_checks(self) -> Iterator[Check]:
        if rule := leave_out_of(self._constraints):
            most, weight = exact_bound(rule.max), self.left_out
            yield Check(None, repr(rule), "left out", "", weight, None, most, most is None or weight <= most)
        sites = self._census.sites
        for quota in self._constraints:
            if isinstance(quota, CenterCounts) and sites is not None and sites.chosen is not None:
                groups, (members, lows, highs) = quota._quotas(sites)
                counts = members[sites.chosen[self._used]].sum(axis=0).tolist()
                for group, count, low, high in zip(groups, counts, lows.tolist(), highs.tolist(), strict=True):
                    bounds = int(low) or None, None if high == math.inf else int(high)
                    yield Check(
                        None, repr(quota), "centres", f"{quota.column}={group}", count, *bounds, low <= count <= high
                    )

    @property
    def _used(self) -> np.ndarray:
        """Which clusters have any row."""
        return self._rows[EVERYONE] != 0

    @property
    def _n_violations(self) -> int:
        return int((~self._held).sum()) + sum(not check.ok for check in self._overall)

    @cached_property
    def _by_soft(self) -> list[Sequence[SumBreaches | RowBreaches]]:
        """The breaches of each `Soft` among the constraints."""
        relations, found = iter(self._soft_relations), list[Sequence[SumBreaches | RowBreaches]]()
        for soft in self._constraints:
            if isinstance(soft, Soft) and is_relation(soft):
                found.append(list(islice(relations, 1)))
            elif isinstance(soft, Soft):
                limits = soft.rule._limits(self._census, len(self._empty))
                found.append([SumBreaches(soft, limit, self._outside(limit)) for limit in limits])
        return found

    def _outside(self, limit: Limit) -> np.ndarray:
        value = self._measured(limit)
        amounts = outside_bounds(limit, value, None if limit.per is None else self._weights[limit.per])
        return np.where(self._spared(limit, value), 0, amounts)

    def _spared(self, limit: Limit, value: np.ndarray) -> np.ndarray:
        """Which clusters are free of a limit because they are empty, and may be."""
        return self._empty & (value == 0) & (self._allow_empty and limit.measure not in ("count", "rows"))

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
            return held | self._spared(limit, value)
        return held & ~self._empty if limit.measure == "size" else held

    def _plain_state(self) -> dict[str, Any]:
        return {
            "checks": [dict(vars(check)) for check in self.checks],
            "held": self._held,
            "breaches": [dict(vars(breach)) for breach in self.breaches],
            "breach_totals": self.breach_totals,
            "left_out": self.left_out,
        }

    def _set_plain_state(self, state: dict[str, Any]) -> None:
        self.breaches = [Breach(**breach) for breach in state.get("breaches", ())]
        self.breach_totals, self.left_out = state.get("breach_totals", ()), state.get("left_out", 0)
        if "held" in state:
            self._held = state["held"]
            self.checks = [Check(**check) for check in state["checks"]]
            self._overall = self.checks[self._held.size :]
        else:  # The first release pickled its tables.
            vars(self).update(state)
            self._values = [self._measured(limit) for _, limit in self._limits]

    def _checks(self, wanted: np.ndarray) -> Iterator[Check]:
        if "checks" in vars(self):  # An unpickled audit has this list, and no tables.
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
        """Whether every hard constraint holds."""
        return not self._n_violations

    @cached_property
    def checks(self) -> list[Check]:
        """Every measure of every cluster, sizes included, and then those of the whole clustering. All are hard."""
        return [*self._checks(np.ones_like(self._held)), *self._overall]

    @cached_property
    def violations(self) -> list[Check]:
        """The checks that fail."""
        return [*self._checks(~self._held), *(check for check in self._overall if not check.ok)]

    def _breaches(self) -> Iterator[Breach]:
        if "breaches" in vars(self):  # An unpickled audit has this list, and no tables.
            return iter(self.breaches)
        return chain.from_iterable(each.listed(self._census, self._clusters) for each in chain(*self._by_soft))

    @cached_property
    def breaches(self) -> list[Breach]:
        """Where the soft rules are not met: by cluster for a rule on sums, and by row or pair for the others."""
        return list(self._breaches())

    @cached_property
    def breach_totals(self) -> tuple[Exact, ...]:
        """The whole breach of each `Soft`, in the order of the constraints."""
        return tuple(plain(sum(each.total for each in found)) for found in self._by_soft)

    @cached_property
    def left_out(self) -> Exact:
        """The rows that are in no cluster, or their weight when rows are weighted."""
        return plain(self._census.totals[EVERYONE] - self._weights[EVERYONE].sum())

    def to_frame(self, backend: str | None = None) -> Any:
        """The checks as a data frame, with floats for numbers.

        Args:
            backend: "pandas" or "polars"; by default pandas where it is installed.
        """
        columns = {name: [getattr(check, name) for check in self.checks] for name in Check.__annotations__}
        numbers = {name: np.array(columns[name], dtype=float) for name in ("value", "lower", "upper")}
        return frame_of(columns | numbers, backend)

    def __bool__(self) -> bool:
        return self.ok

    def __repr__(self) -> str:
        broken, total = self._n_violations, self._held.size + len(self._overall)
        unmet = sum(map(bool, self.breach_totals))
        verdict = f"{broken:,} of {total:,} checks fail." if broken else f"All {total:,} checks hold: no violation."
        if unmet:
            soft = f"{unmet:,} soft rule{' is' if unmet == 1 else 's are'} breached."
            verdict = f"{verdict} Also, {soft}" if broken else f"All {total:,} checks of hard rules hold, but {soft}"
        return "\n".join([verdict, *self._check_lines(), *(self._breach_lines() if unmet else ())])

    def _check_lines(self) -> list[str]:
        only_broken = not self.ok and self._held.size > _MOST_LINES
        wanted = ~self._held if only_broken else np.ones_like(self._held)
        wanted &= (np.cumsum(wanted.T).reshape(wanted.T.shape) <= _MOST_LINES).T
        unlisted = self._held.size - int(wanted.sum())
        lines: list[tuple[str, ...]] = [("cluster", "measure", "value", "lower", "upper", "")]
        for check in chain(self._checks(wanted), self._overall):
            numbers = (_figure(check.measure, number) for number in (check.value, check.lower, check.upper))
            cluster = "all" if check.cluster is None else str(check.cluster)
            lines.append((cluster, _subject(check), *numbers, "ok" if check.ok else "VIOLATED"))
        return [*_aligned(lines, "><>>><"), *[f"… and {unlisted:,} more: see to_frame()."] * bool(unlisted)]

    def _breach_lines(self) -> list[str]:
        listed = list(islice(self._breaches(), _MOST_LINES + 1))
        lines: list[tuple[str, ...]] = [("cluster", "soft rule", "measure", "breach", "rows")]
        for breach in listed[:_MOST_LINES]:
            rows = ", ".join(map(str, breach.rows))
            lines.append((str(breach.cluster), breach.constraint, _subject(breach), show(breach.amount), rows))
        return ["", *_aligned(lines, "><<><"), *["… and more: see breaches."] * (len(listed) > _MOST_LINES)]


def _subject(found: Check | Breach) -> str:
    return f"{found.measure} of {found.group}" if found.group else found.measure


def _aligned(lines: list[tuple[str, ...]], sides: str) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return [
        "  ".join(f"{cell:{side}{width}}" for cell, side, width in zip(line, sides, widths, strict=True)).rstrip()
        for line in lines
    ]


def _figure(measure: str, number: Bound) -> str:
    if number is None:
        return "-"
    if measure in ("share", "ratio"):
        return format(float(number), ".3%" if measure == "share" else ".4f")
    return "inf" if number == math.inf else show(number)
