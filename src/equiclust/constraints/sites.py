"""The table `site_attributes=`: what constraints read about the places where centres may lie."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from equiclust.constraints.attributes import as_numbers
from equiclust.constraints.exact import Exact


@dataclass(frozen=True, eq=False)
class Sites:
    """The columns that constraints name, with a value for each site.

    Attributes:
        chosen: each cluster's site, once that is known.
    """

    columns: dict[Hashable, np.ndarray]
    chosen: np.ndarray | None = None
    _exact: dict[Any, tuple[Exact | None, ...]] = field(default_factory=dict, repr=False)

    def at(self, chosen: np.ndarray) -> "Sites":
        return replace(self, chosen=np.array(chosen, np.int64))

    def numbers(self, name: Hashable) -> np.ndarray:
        """A column in float64. It may hold inf."""
        given = self.columns[name].copy()
        infinite = np.fromiter((isinstance(each, float) and each == np.inf for each in given.tolist()), bool)
        if infinite.any():
            given[infinite] = 0
        values, fault = as_numbers(given)
        if fault is not None:
            raise ValueError(
                f"Column {name!r} of site_attributes has {fault[1]} for site {fault[0]}. Give a number for every site."
            )
        return np.where(infinite, np.inf, values)

    def require_within(self, name: Hashable, low: float, high: float, wanted: str) -> None:
        values = self.numbers(name)
        if (wrong := (values < low) | (values > high)).any():
            site = int(wrong.argmax())
            raise ValueError(f"Column {name!r} of site_attributes has {values[site]:g} for site {site}. Give {wanted}.")

    def bounds(self, name: Hashable, reading: Callable[[Any], Exact]) -> tuple[Exact | None, ...]:
        """A column as exact numbers, with None for inf."""
        if (name, reading) not in self._exact:
            distinct, positions = np.unique(self.numbers(name), return_inverse=True)
            exact = [None if value == np.inf else reading(value) for value in distinct.tolist()]
            self._exact[name, reading] = tuple(map(exact.__getitem__, positions.tolist()))
        return self._exact[name, reading]
