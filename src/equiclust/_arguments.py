"""Checking the counts and seeds that users pass."""

from numbers import Integral
from typing import Any

import numpy as np
from sklearn.utils import check_random_state


def seed_from(random_state: Any) -> int:
    if isinstance(random_state, np.random.Generator):
        return int(random_state.integers(2**31))
    return int(check_random_state(random_state).randint(2**31 - 1))


def require_count(name: str, value: Any, *others: Any) -> None:
    """The value must be a whole number of 1 or more, or one of the others."""
    if not (isinstance(value, Integral) and not isinstance(value, bool) and int(value) >= 1) and value not in others:
        wanted = " or ".join(["a whole number of 1 or more", *map(repr, others)])
        raise ValueError(f"{name} must be {wanted}; got {value!r}.")
