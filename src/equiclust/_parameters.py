"""The base of the frozen classes that hold tuned numbers."""

from dataclasses import Field, dataclass, field, fields
from numbers import Real
from typing import Any


def fraction(default: float) -> Any:
    """A field that must lie between 0 and 1, such as a probability or a share of the time."""
    return field(default=default, metadata={"most": 1.0})


@dataclass(frozen=True)
class Parameters:
    """Tuned numbers, one field a line with its reason. None may be negative or NaN, and a `fraction` is at most 1."""

    def __post_init__(self) -> None:
        for each in fields(self):
            self._check(each, getattr(self, each.name))

    def _check(self, declared: Field, value: Any) -> None:
        most = declared.metadata.get("most", float("inf"))
        if isinstance(value, Real) and not 0 <= float(value) <= most:
            raise ValueError(f"{type(self).__name__}.{declared.name} must lie between 0 and {most}; got {value!r}.")
