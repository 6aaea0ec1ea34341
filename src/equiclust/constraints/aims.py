"""The constraints that change what is minimised: rows may be left out, or the worst group's cost comes first."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from equiclust.constraints.base import Constraint, exact_bound
from equiclust.constraints.limits import Census, Limit
from equiclust.storage.values import storable

# The label of a row that is in no cluster.
LEFT_OUT = -1


class Outside(NamedTuple):
    """The terms on which rows may be left out, in the engine's units of weight.

    Attributes:
        most: the weight that may be left out, or inf.
        price: what each unit of that weight adds to the objective.
        fewest: whether as little weight as possible is left out, whatever the cost.
    """

    most: float
    price: float
    fewest: bool


@storable
@dataclass(frozen=True, repr=False)
class LeaveOut(Constraint):
    """Rows may be left out of every cluster. They get the label -1 and have no cost.

    With neither argument, as little weight as possible is left out. Bounds that come from totals, such as those of
    `Proportional` or of `Size(tolerance=)`, still refer to all rows.

    Args:
        max: the most rows that may be left out, or the most weight when rows are weighted.
        price: what each unit of weight that is left out adds to the objective, in units of the cost.

    Examples:
        >>> import equiclust as eq
        >>> eq.audit([0, 0, 1, -1], constraints=eq.LeaveOut(max=1)).ok
        True
        >>> eq.audit([0, -1, 1, -1], constraints=eq.LeaveOut(max=1)).ok
        False
    """

    _never_soft: ClassVar[str] = "To put a price on the rows that are left out, use LeaveOut(price=)."

    max: Any = None
    price: Any = None

    def _validate(self) -> None:
        if self.max is not None:
            self._require_one("max", "a number of 0 or more", 0, math.inf)
        if self.price is not None:
            self._require_one("price", "a finite number of 0 or more", 0, 1e300)

    def _limits(self, census: Census, n_clusters: int) -> Iterator[Limit]:
        return iter(())

    @property
    def _fewest(self) -> bool:
        return self.max is None and self.price is None

    def _outside(self, census: Census) -> Outside:
        most = exact_bound(self.max)
        units = math.inf if most is None else most // census.unit if census.whole else most / census.unit
        return Outside(float(units), float(self.price or 0), self._fewest)


@storable
@dataclass(frozen=True, repr=False)
class WorstGroup(Constraint):
    """The aim is the greatest mean cost of any group (socially fair clustering), and then the total cost.

    It is no bound, so it never fails an audit.

    Args:
        column: the column of `sensitive_features` whose groups are compared, or several; all by default.

    Examples:
        >>> import equiclust as eq
        >>> eq.audit([0, 1, 0, 1], ["F", "F", "M", "M"], [eq.WorstGroup(), eq.Proportional(0.1)]).ok
        True
    """

    _never_soft: ClassVar[str] = "It is an aim, and sets no bound that could be broken. List it by itself."

    column: Any = None

    def _validate(self) -> None:
        """Any column may be named. It is looked up with the data."""

    def _limits(self, census: Census, n_clusters: int) -> Iterator[Limit]:
        self._groups(census.table, self.column)  # This raises an error if there is no such column.
        return iter(())


def leave_out_of(constraints: Iterable[Constraint]) -> LeaveOut | None:
    found = [each for each in constraints if isinstance(each, LeaveOut)]
    if len(found) > 1:
        raise ValueError(
            f"The constraints hold both {found[0]!r} and {found[1]!r}. Give one LeaveOut: it takes a max and a price."
        )
    return found[0] if found else None


def worst_groups_of(constraints: Iterable[Constraint], census: Census) -> np.ndarray | None:
    """Classes × groups, True where the class lies in the group, for the compared groups that have any weight."""
    aims = [each for each in constraints if isinstance(each, WorstGroup)]
    if not aims:
        return None
    groups = sorted({group for aim in aims for group in aim._groups(census.table, aim.column) if census.totals[group]})
    return census.table.members[groups].T.toarray().astype(bool)
