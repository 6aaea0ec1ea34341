"""Exact numbers: what a float stands for, and sums with no rounding."""

import math
from fractions import Fraction
from numbers import Integral, Rational
from typing import Any

import numpy as np

Exact = int | Fraction

# Two different decimals of at most 15 digits never round to the same float64.
_DIGITS = 15
# The powers of ten that a float64 holds exactly.
_POWERS_OF_TEN = np.array([float(10**power) for power in range(23)])


def as_fraction(value: Any) -> Fraction:
    """The simplest fraction within rounding error of a number: 0.1 is 1/10, and `1 - 0.9` is too."""
    if isinstance(value, Integral):
        return Fraction(int(value))
    if isinstance(value, Rational):
        return Fraction(value)
    number = Fraction(float(value))
    if number.denominator == 1:
        return number
    epsilon = float(np.finfo(value.dtype).eps) if isinstance(value, np.floating) else math.ulp(1.0)
    slack = abs(number) * Fraction(epsilon) * (8 if epsilon < 1e-10 else 1)
    simplest = _simplest_between(abs(number) - slack, abs(number) + slack)
    return simplest if number > 0 else -simplest


def _simplest_between(low: Fraction, high: Fraction) -> Fraction:
    whole = math.ceil(low)
    if whole <= high:
        return Fraction(whole)
    return whole - 1 + 1 / _simplest_between(1 / (high - whole + 1), 1 / (low - whole + 1))


def fraction_below(value: Fraction, denominator: int) -> Fraction:
    """The greatest fraction not above `value` whose denominator is at most the one given."""
    near = value.limit_denominator(denominator)
    if near <= value:
        return near
    # Its left neighbour p/q in the Farey sequence satisfies near.numerator * q - near.denominator * p = 1.
    q = pow(near.numerator, -1, near.denominator)
    q += (denominator - q) // near.denominator * near.denominator
    return Fraction((near.numerator * q - 1) // near.denominator, q)


def exact_sums(bins: np.ndarray, weights: np.ndarray | None, length: int) -> np.ndarray:
    """`np.bincount` with no rounding, as Python integers or fractions."""
    if weights is None:
        return np.bincount(bins, minlength=length).astype(object)
    sums = np.zeros(length, object)
    rest = weights.astype(np.float64)
    bits = 52 - len(bins).bit_length()
    while (largest := np.abs(rest).max(initial=0.0)) > 0:
        # Digits this short add up exactly in a float.
        exponent = max(math.frexp(largest)[1] - bits, -1074)
        if exponent < 0 and not (rest % 1).any():
            exponent = 0
        digits = np.trunc(np.ldexp(rest, -exponent))
        rest -= np.ldexp(digits, exponent)
        place = 2**exponent if exponent >= 0 else Fraction(1, 2**-exponent)
        sums += np.bincount(bins, digits, length).astype(np.int64).astype(object) * place
    return sums


def _as_decimals(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Digits and places such that each value is written as digits ÷ 10^places.

    A value that no short decimal gives is taken as the binary fraction that it is, with no places.
    """
    if not (values % 1).any():
        return values, np.zeros(len(values), np.int64)
    leading = np.floor(np.log10(np.abs(values), out=np.zeros(len(values)), where=values != 0))
    places = np.clip(_DIGITS - 1 - leading, 0, len(_POWERS_OF_TEN) - 1).astype(np.int64)
    digits = np.rint(values * _POWERS_OF_TEN[places])
    is_decimal = digits / _POWERS_OF_TEN[places] == values
    return np.where(is_decimal, digits, values), np.where(is_decimal, places, 0)


def as_written(value: float) -> Exact:
    """The number that `written_sums` takes a value for."""
    digits, places = _as_decimals(np.array([value], np.float64))
    number = Fraction(float(digits[0])) / 10 ** int(places[0])
    return int(number) if number.denominator == 1 else number


def as_meant(bound: Any) -> Exact:
    """A bound on written values: a simple fraction such as 1/3 if it is one, and otherwise as it is written."""
    simplest = as_fraction(bound)
    return simplest if isinstance(bound, Rational) or simplest.denominator <= 1000 else as_written(float(bound))


def _halves(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Two floats of at most 26 bits that add up to each value, so that their products are exact (Veltkamp)."""
    spread = values * (2**27 + 1)
    high = spread - (spread - values)
    return high, values - high


def written_sums(bins: np.ndarray, values: np.ndarray, factors: np.ndarray | None, length: int) -> np.ndarray:
    """Σ value × factor in each bin with no rounding, each value being the decimal that it is written as."""
    digits, places = _as_decimals(values)
    used = np.flatnonzero(np.bincount(places, minlength=1))
    cells = np.searchsorted(used, places) * length + bins
    terms = [digits] if factors is None else [a * b for a in _halves(digits) for b in _halves(factors)]
    sums = sum(exact_sums(cells, term, len(used) * length) for term in terms)
    scales = np.array([Fraction(1, 10**count) if count else 1 for count in used.tolist()], object)
    return (np.reshape(sums, (len(used), length)) * scales[:, None]).sum(axis=0)


def show(value: Exact | float) -> str:
    """A count or a bound as people write it."""
    return f"{int(value):,}" if value == int(value) else f"{float(value):,.10g}"
