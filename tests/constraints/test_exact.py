import math
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from equiclust.constraints.exact import as_fraction, exact_sums, fraction_below
from equiclust.constraints.weights import read_weights

quick = settings(derandomize=True, max_examples=150, deadline=None, database=None)


@pytest.mark.parametrize(
    ("number", "expected"),
    [(0.1, "1/10"), (1 / 3, "1/3"), (1 - 0.9, "1/10"), (0.1 + 0.2, "3/10"), (np.float32(0.1), "1/10"), (-2.5, "-5/2")],
)
def test_a_float_is_the_simplest_fraction_near_it(number, expected):
    assert as_fraction(number) == Fraction(expected)


def test_a_typed_decimal_is_not_taken_for_a_third():
    assert as_fraction(0.3333333) == Fraction(3333333, 10**7)


@quick
@given(st.fractions(-3, 3, max_denominator=10**6), st.integers(1, 40))
def test_fraction_below_is_the_greatest_by_brute_force(value, most):
    assert fraction_below(value, most) == max(Fraction(math.floor(value * q), q) for q in range(1, most + 1))


@quick
@given(st.lists(st.tuples(st.integers(0, 2), st.floats(0, 1e20)), min_size=1, max_size=30))
def test_sums_have_no_rounding(pairs):
    bins, weights = map(np.array, zip(*pairs, strict=True))
    expected = [sum(Fraction(weight) for where, weight in pairs if where == bin_) for bin_ in range(3)]
    assert exact_sums(bins, weights, 3).tolist() == expected


@pytest.mark.parametrize("given", [[0.1, 0.25, 3], [1 / 3, 2 / 3, 1], [2, 2, 2], [0, 5, 7]])
def test_weights_are_whole_multiples_of_a_unit(given):
    weights = read_weights(given, 3)
    units = np.ones(3) if weights.values is None else weights.values
    assert weights.whole
    assert [int(count) * weights.unit for count in units] == [Fraction(w).limit_denominator(1000) for w in given]


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ([1, -1], "negative in row 1"),
        ([np.nan, 1], "NaN"),
        ([0, 0], "zero"),
        ([1, 2, 3], "2 rows"),
        (["a", 1], "numbers"),
    ],
)
def test_bad_weights_are_named(given, message):
    with pytest.raises(ValueError, match=message):
        read_weights(given, 2)
