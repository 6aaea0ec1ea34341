"""Exact numbers: what a float stands for, and sums of weights with no rounding."""

import math
from fractions import Fraction
from numbers import Integral, Rational
from typing import Any

import numpy as np

Exact = int | Fraction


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
    while (largest := rest.max(initial=0.0)) > 0:
        # Digits this short add up exactly in a float.
        exponent = max(math.frexp(largest)[1] - bits, -1074)
        if exponent < 0 and not (rest % 1).any():
            exponent = 0
        digits = np.floor(np.ldexp(rest, -exponent))
        rest -= np.ldexp(digits, exponent)
        place = 2**exponent if exponent >= 0 else Fraction(1, 2**-exponent)
        sums += np.bincount(bins, digits, length).astype(np.int64).astype(object) * place
    return sums


def show(value: Exact | float) -> str:
    """A count or a bound as people write it."""
    return f"{int(value):,}" if value == int(value) else f"{float(value):,.10g}"
