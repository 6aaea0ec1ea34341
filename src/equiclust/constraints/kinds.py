"""The constraints on groups. Each states its limits for a given data set."""

import itertools
import math
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import KW_ONLY, dataclass
from fractions import Fraction
from numbers import Real
from typing import Any

from equiclust.constraints.aims import leave_out_of
from equiclust.constraints.base import Constraint, exact_bound, longest
from equiclust.constraints.exact import Exact, as_fraction
from equiclust.constraints.limits import EVERYONE, Bound, Census, Limit

# The first release's pickles name these two classes as members of this module.
from equiclust.constraints.sizes import Even as Even
from equiclust.constraints.sizes import Size as Size
from equiclust.storage.values import storable

# `Balance` sets a limit for every pair of groups in a column, so it refuses a column with more groups than this.
_MOST_BALANCED_GROUPS = 50
# A `Linear` that adds up a column with this many distinct values is slow enough to warn of.
_MANY_NUMERIC_GROUPS = 8


def _share(group: int, lower: Bound, upper: Bound) -> Limit:
    return Limit("share", {group: 1}, lower, upper, per=EVERYONE)


@storable
@dataclass(frozen=True, repr=False)
class Proportional(Constraint):
    """Each group's share of every cluster is near its share r of the whole: r(1 − t) ≤ share ≤ r / (1 − t).

    Args:
        tolerance: t, from 0 up to but not including 1. One number, a list with one for each column, or a dict by
            column. Columns that a dict leaves out are free.

    Examples:
        >>> import equiclust as eq
        >>> sex = ["F", "F", "M", "M"]
        >>> eq.audit([0, 1, 0, 1], sex, eq.Proportional(0.1)).ok
        True
        >>> eq.audit([0, 0, 1, 1], sex, eq.Proportional(0.1)).ok
        False
    """

    tolerance: Any = 0.2

    def __repr__(self) -> str:
        return f"Proportional({self.tolerance!r})"

    def _validate(self) -> None:
        self._require("tolerance", "in [0, 1), such as 0.1 for 10%", 0, 1 - 1e-14)

    def _limits(self, census: Census, n_clusters: int) -> Iterator[Limit]:
        tolerance, columns = self.tolerance, self._columns(census.table)
        if isinstance(tolerance, Mapping):
            columns, tolerance = self._columns(census.table, tuple(tolerance)), tuple(tolerance.values())
        elif not isinstance(tolerance, tuple):
            tolerance = (tolerance,) * len(columns)
        if len(tolerance) != len(columns):
            raise ValueError(f"{self!r} has {len(tolerance)} tolerances for {len(columns)} columns. Give one for each.")
        for column, slack in zip(columns, tolerance, strict=True):
            keep = 1 - as_fraction(slack)
            for group in column:
                yield _share(group, census.share(group) * keep, min(census.share(group) / keep, Fraction(1)))


@storable
@dataclass(frozen=True, repr=False)
class Shares(Constraint):
    """Each group's share of every cluster lies between given bounds (the paper's β and α).

    Args:
        lower: one share for all groups, a list in the order of `Groups.names`, or a dict by group. A key is a value,
            `(column, value)` or `"column=value"`; `{"sex": {"F": 0.4}}` works too.
        upper: likewise.

    Examples:
        >>> import equiclust as eq
        >>> a_third = eq.Shares(lower={"F": 1 / 3})
        >>> eq.audit([0, 0, 0, 1, 1], ["F", "M", "M", "F", "M"], a_third).ok
        True
    """

    lower: Any = None
    upper: Any = None

    def _validate(self) -> None:
        for name in ("lower", "upper"):
            self._require(name, "a share between 0 and 1", 0, 1, optional=True)
        if isinstance(self.lower, Real) and isinstance(self.upper, Real):
            self._require_order("lower", "upper")

    def _limits(self, census: Census, n_clusters: int) -> Iterator[Limit]:
        lower, upper = (self._by_group(side, census.table) for side in (self.lower, self.upper))
        for group in sorted(lower | upper):
            if lower.get(group) is not None or upper.get(group) is not None:
                yield _share(group, exact_bound(lower.get(group)), exact_bound(upper.get(group)))


@storable
@dataclass(frozen=True, repr=False)
class Balance(Constraint):
    """In every cluster and each column, the smallest group ÷ the largest is at least `ratio`.

    Args:
        ratio: between 0 and 1. (t, k)-fairness is `Balance(1 / t)`.
        columns: the columns it applies to; all by default.

    Examples:
        >>> import equiclust as eq
        >>> sex = ["F", "M", "M", "F", "M"]
        >>> eq.audit([0, 0, 0, 1, 1], sex, eq.Balance(0.5)).ok
        True
    """

    ratio: Any
    _: KW_ONLY
    columns: Any = None

    def _validate(self) -> None:
        self._require_one("ratio", "between 0 and 1", 0, 1)

    def _limits(self, census: Census, n_clusters: int) -> Iterator[Limit]:
        ratio = as_fraction(self.ratio)
        for column in self._columns(census.table, self.columns):
            if len(column) > _MOST_BALANCED_GROUPS:
                raise ValueError(
                    f"Balance takes at most {_MOST_BALANCED_GROUPS} groups in a column, but "
                    f"{census.table.names[column[0]][0]!r} has {len(column):,}. Merge some, or use Proportional."
                )
            for small, large in itertools.permutations(column, 2):
                yield Limit("ratio", {small: 1}, lower=ratio, per=large)


@storable
@dataclass(frozen=True, repr=False)
class Diversity(Constraint):
    """No group makes up more than 1 / l of a cluster (ℓ-diversity).

    Args:
        l: 1 or more.
        columns: the columns it applies to; all by default.

    Examples:
        >>> import equiclust as eq
        >>> illness = ["flu", "flu", "gout", "mumps"]
        >>> eq.audit([0, 1, 0, 1], illness, eq.Diversity(2)).ok
        True
    """

    l: Any  # noqa: E741  (the name that the literature uses)
    _: KW_ONLY
    columns: Any = None

    def _validate(self) -> None:
        self._require_one("l", "1 or more", 1, 1e18)

    def _limits(self, census: Census, n_clusters: int) -> Iterator[Limit]:
        most = 1 / as_fraction(self.l)
        return (_share(group, None, most) for group in self._groups(census.table, self.columns))


@storable
@dataclass(frozen=True, repr=False)
class Chromatic(Constraint):
    """No cluster holds two rows of one group (a colour), whatever they weigh.

    Args:
        columns: the columns it applies to; all by default.

    Examples:
        >>> import equiclust as eq
        >>> family = ["Ito", "Ito", "Roy", "Roy"]
        >>> eq.audit([0, 0, 1, 1], family, eq.Chromatic()).ok
        False
    """

    _: KW_ONLY
    columns: Any = None

    def _validate(self) -> None:
        """Any columns may be named; they are looked up with the data."""

    def _limits(self, census: Census, n_clusters: int) -> Iterator[Limit]:
        return (Limit("rows", {group: 1}, upper=1) for group in self._groups(census.table, self.columns))


@storable
@dataclass(frozen=True, repr=False)
class Counts(Constraint):
    """Cluster j holds exactly `matrix[j][g]` rows (or that much weight) of group g: the paper's colouring matrix.

    Args:
        matrix: clusters × groups, in the order of `Groups.names`; or a data frame or dict with a column for each group.

    Examples:
        >>> import equiclust as eq
        >>> places = eq.Counts({"F": [2, 0], "M": [1, 1]})
        >>> eq.audit([0, 0, 0, 1], ["F", "F", "M", "M"], places).ok
        True
    """

    matrix: Any

    def _validate(self) -> None:
        lines = list(self.matrix.values()) if isinstance(self.matrix, Mapping) else self.matrix
        if not isinstance(lines, list | tuple) or not all(isinstance(line, tuple) for line in lines):
            raise ValueError("Counts: matrix must be two-dimensional, with a row for each cluster.")
        if len({len(line) for line in lines}) != 1:
            raise ValueError("Counts: every row of the matrix must have one entry for each group.")
        self._require("matrix", "made of numbers of 0 or more", 0, 1e300)

    def _clusters(self) -> int:
        return longest(*self.matrix.values()) if isinstance(self.matrix, Mapping) else len(self.matrix)

    def _limits(self, census: Census, n_clusters: int) -> Iterator[Limit]:
        columns = self.matrix if isinstance(self.matrix, Mapping) else tuple(zip(*self.matrix, strict=True))
        for group, column in self._by_group(columns, census.table).items():
            counts = self._by_cluster(column, n_clusters)
            yield Limit("count", {group: 1}, counts, counts)


@storable
@dataclass(frozen=True, repr=False)
class Linear(Constraint):
    """In every cluster, lower ≤ Σ coefficient × the group's count + size × the cluster's size ≤ upper.

    `Linear({"nurse": 4, "patient": -1}, lower=0)` asks for a nurse to every four patients.

    Args:
        coefficients: a dict by group (keys as in `Shares`), or a list in the order of `Groups.names`.
        lower: one number, or one for each cluster. None is no bound.
        upper: likewise.
        size: the coefficient of the cluster's size.

    Examples:
        >>> import equiclust as eq
        >>> staffed = eq.Linear({"nurse": 4, "patient": -1}, lower=0)
        >>> eq.audit([0] * 6, ["nurse"] + ["patient"] * 5, staffed).ok
        False
    """

    coefficients: Any
    lower: Any = None
    upper: Any = None
    _: KW_ONLY
    size: Any = 0

    def _validate(self) -> None:
        self._require("coefficients", "finite numbers", -1e300, 1e300)
        self._require_one("size", "finite", -1e300, 1e300)
        self._require("lower", "a number", -math.inf, 1e300, optional=True)
        self._require("upper", "a number", -1e300, math.inf, optional=True)
        if self.lower is None and self.upper is None:
            raise ValueError("Linear needs a bound: give lower, upper or both.")
        self._require_order("lower", "upper")

    def _clusters(self) -> int:
        return longest(self.lower, self.upper)

    def _limits(self, census: Census, n_clusters: int) -> Iterator[Limit]:
        self._refuse_numeric_columns(census)
        given = self._by_group(self.coefficients, census.table) | {EVERYONE: self.size}
        self._warn_of_slow_total(census, given)
        terms: dict[int, Exact] = {group: as_fraction(value) for group, value in given.items() if value}
        lower, upper = (self._by_cluster(side, n_clusters) for side in (self.lower, self.upper))
        yield Limit("sum", terms or {EVERYONE: 0}, lower, upper)

    def _warn_of_slow_total(self, census: Census, coefficients: dict[int, Any]) -> None:
        """Warn if each value of a column is a group and also its own coefficient, which `Total` does far faster."""
        for column, groups in census.table.columns.items():
            values = [census.table.names[group][1] for group in groups]
            if len(groups) >= _MANY_NUMERIC_GROUPS and [coefficients.get(group, 0) for group in groups] == values:
                name = column if isinstance(column, str) else "name"
                warnings.warn(
                    f"This Linear adds up a column of numbers by making each of its {len(groups):,} values a group, "
                    f"which is slow. Use Total({name!r}, min=, max=), and pass the column as attributes=.",
                    UserWarning,
                    stacklevel=1,
                )

    def _refuse_numeric_columns(self, census: Census) -> None:
        """Coefficients belong to groups. A user who gives one for a whole column of numbers wants `Total`."""
        table = census.table
        for key, factor in self.coefficients.items() if isinstance(self.coefficients, Mapping) else ():
            if isinstance(factor, Mapping) or table.knows(key) or (table.names and key not in table.columns):
                continue
            if all(isinstance(table.names[group][1], Real) for group in table.columns.get(key, ())):
                raise ValueError(
                    f"Linear adds up the rows of groups, and {key!r} is no group of sensitive_features. To bound the "
                    f"sum of a column of numbers, use Total({key!r}, min=, max=) and pass the column as attributes=."
                )


def as_constraints(constraints: Any, has_groups: bool) -> tuple[Constraint, ...]:
    """One constraint, a list of them, or None: `Proportional(0.2)` when there are groups, and otherwise nothing."""
    if constraints is None:
        return (Proportional(0.2),) if has_groups else ()
    listed = tuple(constraints) if isinstance(constraints, list | tuple) else (constraints,)
    for item in listed:
        if not isinstance(item, Constraint):
            raise ValueError(
                f"constraints must be a constraint such as Proportional(0.1) or Size(min=50), or a list; got {item!r}."
            )
    leave_out_of(listed)  # This raises an error if there are two.
    return listed
