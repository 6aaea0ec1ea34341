"""Row weights, restated as whole multiples of a unit wherever that is possible."""

import math
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np

from equiclust.constraints.exact import as_fraction

# Weights are whole multiples of a fraction only if its denominator is at most this.
LARGEST_DENOMINATOR = 10**9
# Nor may they add up to more such units than this, or rounding errors could be taken for whole units.
MOST_FRACTIONAL_UNITS = 2**45
# Divisible weights with no common unit are rounded to about this many units in all.
_DIVISIBLE_UNITS = 2**30


@dataclass(frozen=True)
class Weights:
    """Row i weighs `values[i] * unit`; `values` is None when every row weighs one unit."""

    values: np.ndarray | None = None
    unit: Fraction = Fraction(1)
    whole: bool = True


def checked_weights(sample_weight: Any, n_rows: int) -> np.ndarray:
    """One finite, non-negative float for each row, in the precision it was given in."""
    try:
        given = np.asarray(sample_weight)
        values = given if given.dtype == np.float32 else given.astype(np.float64, copy=False)
    except (TypeError, ValueError) as error:
        raise ValueError(f"sample_weight must hold numbers: {error}.") from None
    if values.ndim == 0:
        values = np.full(n_rows, values)
    if values.shape != (n_rows,):
        raise ValueError(f"sample_weight has shape {values.shape}, but there are {n_rows:,} rows. Give one for each.")
    for wrong, fault in ((~np.isfinite(values), "NaN or infinite"), (values < 0, "negative")):
        if wrong.any():
            row = int(wrong.argmax())
            raise ValueError(f"sample_weight is {fault} in row {row} ({values[row]}). Give weights of 0 or more.")
    if not values.any():
        raise ValueError("Every sample_weight is zero. Give at least one row a positive weight.")
    return values


def unit_exponent(lightest: float, heaviest: float) -> int:
    """The power of two that serves as the unit of weights that have no common one.

    Scaling by it is exact. It is at most the lightest positive weight, unless that is lost beside the heaviest, so a
    cluster that is not empty weighs at least one unit.
    """
    return math.frexp(max(lightest, heaviest * 2.0**-50))[1] - 1


def read_weights(sample_weight: Any, n_rows: int, *, divisible: bool = False) -> Weights:
    """Validate weights and find their unit, so that ten rows of weight 0.1 weigh exactly 1."""
    if sample_weight is None:
        return Weights()
    given = checked_weights(sample_weight, n_rows)
    values = given.astype(np.float64)
    if values.min() == values.max() and (not divisible or values[0] == 1):
        return Weights(unit=as_fraction(given[0]))
    total, error = float(values.sum()), 2 * float(np.finfo(given.dtype).eps)
    if total < 2**53 and not (values % 1).any():
        return Weights(values)
    if not divisible:
        simplest = math.lcm(*(as_fraction(value).denominator for value in np.unique(given[:1000])[:20]))
        for denominator in sorted({simplest, *(10**digits for digits in range(1, 7))}):
            too_fine = denominator > LARGEST_DENOMINATOR or total * denominator > MOST_FRACTIONAL_UNITS
            if too_fine or values.max() * denominator * error > 1e-2:
                break
            scaled = values * denominator
            if (np.abs(scaled - np.rint(scaled)) <= error * scaled).all():
                return Weights(np.rint(scaled), Fraction(1, denominator))
        exponent = unit_exponent(values[values > 0].min(), values.max())
        return Weights(np.ldexp(values, -exponent), Fraction(2) ** exponent, whole=False)
    unit = Fraction(10) ** -math.floor(math.log10(_DIVISIBLE_UNITS / total))
    # Rounding the running total keeps the errors from adding up.
    return Weights(np.diff(np.rint(np.cumsum(values / float(unit))), prepend=0.0), unit)
