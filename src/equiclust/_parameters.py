"""The base of the frozen classes that hold tuned numbers."""

import math
from dataclasses import dataclass, field, fields
from functools import cache
from typing import Any


def fraction(default: float) -> Any:
    """A field that must lie between 0 and 1, such as a probability or a share of the time."""
    return field(default=default, metadata={"most": 1.0})


@dataclass(frozen=True)
class Parameters:
    """Tuned numbers, one field a line with its reason. None may be negative or NaN, and a `fraction` is at most 1."""

    def __post_init__(self) -> None:
        kind: type = type(self)
        for name, most in _upper_limits(kind):
            value = getattr(self, name)
            if isinstance(value, float | int) and not 0 <= value <= most:
                raise ValueError(f"{kind.__name__}.{name} must lie between 0 and {most}; got {value!r}.")


@cache
def _upper_limits(kind: type) -> list[tuple[str, float]]:
    return [(each.name, each.metadata.get("most", math.inf)) for each in fields(kind)]
