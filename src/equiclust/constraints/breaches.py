"""How far the soft rules are from being met, in exact arithmetic."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from equiclust.constraints.exact import Exact
from equiclust.constraints.limits import Census, Limit, Measure
from equiclust.constraints.soft import Soft


@dataclass(frozen=True)
class Breach:
    """One place where a soft rule is not met.

    Attributes:
        cluster: where it is. For a rule on rows, this is the cluster of the first of them, or -1 if that is left out.
        amount: in the units that `Soft` describes.
        rows: the positions of the pair or the row that it concerns, or of the first row of an extra piece. A rule on
            sums has none.
    """

    cluster: Hashable
    constraint: str
    measure: str
    group: str
    amount: Exact
    rows: tuple[int, ...] = ()


class SumBreaches(NamedTuple):
    """How far each cluster lies outside one limit of a soft rule."""

    soft: Soft
    limit: Limit
    amounts: np.ndarray

    @property
    def total(self) -> Exact:
        return plain(sum(self.amounts))

    def in_rows(self, census: Census) -> float:
        return float(self.total) * census.rows_per_unit(self.limit)

    def listed(self, census: Census, clusters: Sequence[Hashable]) -> Iterator[Breach]:
        what = repr(self.soft), self.limit.measure, census.subject(self.limit)
        return (Breach(clusters[j], *what, plain(self.amounts[j])) for j in np.flatnonzero(self.amounts).tolist())


class RowBreaches(NamedTuple):
    """The broken pairs or rows of a soft relation, one a line, and the cluster of the first row of each."""

    soft: Soft
    measure: Measure
    rows: np.ndarray
    labels: np.ndarray

    @property
    def total(self) -> Exact:
        return len(self.rows)

    def in_rows(self, census: Census) -> float:
        return float(len(self.rows))

    def listed(self, census: Census, clusters: Sequence[Hashable]) -> Iterator[Breach]:
        title = repr(self.soft)
        for rows, label in zip(self.rows.tolist(), self.labels.tolist(), strict=True):
            yield Breach(label if label < 0 else clusters[label], title, self.measure, "", 1, tuple(rows))


def plain(number: Exact) -> Exact:
    """A whole number as an `int`."""
    return int(number) if Fraction(number).denominator == 1 else number


def outside_bounds(limit: Limit, values: np.ndarray, per: np.ndarray | None) -> np.ndarray:
    """How far each cluster's sum lies outside a limit. The bound on a ratio is multiplied by its denominator `per`."""
    amounts = np.zeros(len(values), object)
    for cluster, value in enumerate(values):
        for sign, bound in zip((-1, 1), limit.bounds(cluster), strict=True):
            if bound is not None:
                amounts[cluster] += max(sign * (value - (bound if per is None else bound * per[cluster])), 0)
    return amounts
