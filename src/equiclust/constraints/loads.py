"""Loads: the columns of numbers whose totals or means are bounded.

The audit adds up a column's values as they are written. The solvers get each row's *load*: the value in whole steps
where the column has few decimals, and scaled by a power of two, so that their sums in floats are as a rule exact too.
"""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import Any, Literal, NamedTuple

import numpy as np

from equiclust._row_names import row_name
from equiclust._run import Run
from equiclust.constraints.attributes import as_numbers, as_numbers_or_nan
from equiclust.constraints.exact import Exact, as_written, written_sums
from equiclust.data.chunks import Chunks, is_dask

# A column with more decimals is not counted in whole steps, since a float could not hold its sums exactly.
_MOST_DECIMALS = 9


class Load(NamedTuple):
    """A column that is added up in each cluster. If `weighted`, as for a mean, each value counts its row's weight.

    `missing` says what becomes of a missing value: it is "refused" or "skipped". A mean that skips values needs a
    second load as its denominator. That one has "presence", and is 1 where there is a value and 0 where there is none.
    """

    column: Hashable
    weighted: bool
    missing: Literal["refused", "skipped", "presence"] = "refused"

    @property
    def presence(self) -> "Load":
        return self._replace(missing="presence")


@dataclass(frozen=True)
class LoadCensus:
    """What the constraints and the solvers need to know of one load.

    Attributes:
        total: the exact sum over all rows.
        least, greatest: the extreme values, found in `least_row` and `greatest_row`.
        step: every value is a whole number of these, if `whole`.
        origin: the steps that are taken off each value, so that a mean far from 0 loses no digits.
        scale: the steps in one unit of the solvers' load, which is then about 1 for each unit of weight.
        weight: the weight of the rows that have a value, in the census's units.
        spread: the mean absolute value of a row, or for a weighted load the mean absolute deviation from the mean.
    """

    load: Load
    total: Exact
    least: Exact
    greatest: Exact
    least_row: int
    greatest_row: int
    step: Fraction
    whole: bool
    origin: Exact
    scale: float
    weight: Exact
    spread: float

    def carried(self, values: np.ndarray, weights: np.ndarray | None) -> np.ndarray:
        """Each row's load, as the solvers take it."""
        steps = np.rint(values * self.step.denominator) if self.whole else values
        loads = (steps - float(self.origin)) / self.scale
        if self.load.missing == "skipped":
            loads[np.isnan(loads)] = 0.0
        return loads * weights if self.load.weighted and weights is not None else loads


@dataclass(frozen=True)
class _Survey:
    """A summary of one chunk of a column. `decimals` is None if its values have too many decimal places."""

    total: Exact
    magnitude: float
    least: tuple[float, int]
    greatest: tuple[float, int]
    decimals: int | None


def _decimals(values: np.ndarray) -> int | None:
    for decimals in range(_MOST_DECIMALS + 1):
        scale = 10.0**decimals
        # The first few values are tried alone, which rules out most counts without a pass.
        if all((np.rint(some * scale) / scale == some).all() for some in (values[:64], values)):
            return decimals
    return None


def numbers_beside(rows: Chunks, load: Load, column: Any, run: Run) -> Chunks:
    """A column of attributes as checked numbers, cut as the rows are. A value that is skipped is NaN."""
    name, numbers = load.column, as_numbers_or_nan if load.missing == "skipped" else as_numbers
    values: Chunks
    if is_dask(column):
        from equiclust.data.on_dask import DaskChunks

        values, faults = DaskChunks.read([column], lambda _, chunk: numbers(chunk))
    elif isinstance(column, Chunks):
        values, faults = column.derive(lambda _, chunk: numbers(chunk), run)
    else:
        array, fault = numbers(column)
        values, faults = rows.alike(array), [fault]
    if len(values) != len(rows):
        raise ValueError(f"Column {name!r} of attributes has {len(values):,} rows, but the data has {len(rows):,}.")
    for start, fault in zip(values.starts, faults, strict=False):
        if fault is not None:
            raise ValueError(
                f"Column {name!r} of attributes has {fault[1]} in {row_name(start + fault[0])}. "
                "Give a number for every row: convert or fill in the column, or drop such rows."
            )
    return rows.alike(values)


def survey(load: Load, values: Chunks, weights: Chunks | None, weight: Exact, unit: Fraction, run: Run) -> LoadCensus:
    """One pass over a column. `weight` is that of the rows with a value. All weights are multiples of `unit`."""
    starts, beside = values.starts, [weights] if load.weighted and weights is not None else []

    def of_chunk(number: int, own: np.ndarray, factors: np.ndarray | None = None) -> _Survey | None:
        rows: Any = range(len(own))
        if load.missing == "skipped":
            rows = np.flatnonzero(~np.isnan(own))
            own, factors = own[rows], None if factors is None else factors[rows]
        if not len(own):
            return None
        total = written_sums(np.zeros(len(own), np.int64), own, factors, 1)[0]
        magnitude = np.abs(own).sum() if factors is None else np.abs(own) @ factors
        least, greatest = ((own[row], int(starts[number] + rows[row])) for row in (own.argmin(), own.argmax()))
        return _Survey(total, float(magnitude), least, greatest, _decimals(own))

    found = [each for each in values.map(of_chunk, run, *beside) if each is not None]
    total, magnitude = sum(each.total for each in found), sum(each.magnitude for each in found)
    least, least_row = min((each.least for each in found), key=lambda entry: entry[0])
    greatest, greatest_row = max((each.greatest for each in found), key=lambda entry: entry[0])
    decimals = max(math.inf if each.decimals is None else each.decimals for each in found)
    whole = magnitude > 0 and magnitude * 10.0**decimals < 2**52
    step = Fraction(1, 10 ** int(decimals) if whole else 1)
    origin: Exact = 0
    spread = magnitude / len(values)
    if load.weighted:
        mean = Fraction(total) / weight / step
        origin = round(mean) if whole else Fraction(float(mean))
        centers = float(origin * step), float(mean * step)

        def deviations(_: int, own: np.ndarray, factors: Any = 1) -> np.ndarray:
            return np.array([np.nansum(np.abs(own - center) * factors) for center in centers])

        magnitude, deviation = np.sum(list(values.map(deviations, run, *beside)), axis=0)
        spread = deviation / float(weight)
    scale = 2.0 ** math.frexp(magnitude / float(step * weight))[1]
    extremes = as_written(least), as_written(greatest), least_row, greatest_row
    total = total * unit if load.weighted else total
    return LoadCensus(load, total, *extremes, step, whole, origin, scale, weight, float(spread))


def carried_loads(loads: Sequence[LoadCensus], columns: Sequence[Chunks], weights: Chunks | None, run: Run) -> Chunks:
    """Rows × loads, as the solvers take them."""

    def of_chunk(_: int, *arrays: np.ndarray) -> tuple[np.ndarray, None]:
        own_weights = arrays[-1] if len(arrays) > len(loads) else None
        return np.column_stack([load.carried(own, own_weights) for load, own in zip(loads, arrays, strict=False)]), None

    return columns[0].derive(of_chunk, run, *columns[1:], *([] if weights is None else [weights]))[0]
