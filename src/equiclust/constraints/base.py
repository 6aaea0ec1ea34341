"""What all constraints share: being immutable values, and reading settings given by column, group or cluster."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from dataclasses import dataclass, fields
from numbers import Real
from typing import Any, ClassVar

import narwhals as nw

from equiclust.constraints.exact import Exact, as_fraction
from equiclust.constraints.groups import ClassTable
from equiclust.constraints.limits import Bound, Census, Limit
from equiclust.constraints.loads import Load
from equiclust.constraints.sites import Sites
from equiclust.storage.pickling import Picklable


class _FrozenMap(Mapping[Any, Any]):
    """A dict that can be hashed, so that constraints can."""

    def __init__(self, items: Iterable[tuple[Any, Any]]) -> None:
        self._items = dict(items)

    def __getitem__(self, key: Any) -> Any:
        return self._items[key]

    def __iter__(self) -> Iterator[Any]:
        return iter(self._items)

    def __len__(self) -> int:
        return len(self._items)

    def __hash__(self) -> int:
        return hash(frozenset(self._items.items()))

    def __repr__(self) -> str:
        return repr(self._items)


def _frozen(value: Any) -> Any:
    """An immutable copy of nested lists, arrays and dicts. A data frame becomes a dict of columns."""
    frame = nw.from_native(value, eager_only=True, pass_through=True)
    if isinstance(frame, nw.DataFrame):
        value = frame.to_dict(as_series=False)
    elif hasattr(value, "to_dict") and value.index.dtype.kind not in "iu":  # a pandas Series labelled by group
        value = value.to_dict()
    if isinstance(value, Mapping):
        return _FrozenMap((key, _frozen(item)) for key, item in value.items())
    if isinstance(value, Iterable) and not isinstance(value, str) and getattr(value, "shape", None) != ():
        return tuple(_frozen(item) for item in value)
    if hasattr(value, "item"):
        return float(as_fraction(value)) if value.dtype == "float32" and math.isfinite(value) else value.item()
    return value


def _thawed(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _thawed(item) for key, item in value.items()}
    return tuple(map(_thawed, value)) if isinstance(value, tuple) else value


def _leaves(value: Any) -> Iterator[Any]:
    if isinstance(value, Mapping | tuple):
        for item in value.values() if isinstance(value, Mapping) else value:
            yield from _leaves(item)
    else:
        yield value


def longest(*bounds: Any) -> int:
    """How many clusters the bounds are given for, or 0 if each is one number."""
    return max(len(bound) if isinstance(bound, tuple) else 0 for bound in bounds)


def exact_bound(value: Any, reading: Callable[[Any], Exact] = as_fraction) -> Any:
    """A bound, or one for each cluster, as exact numbers. An infinite bound becomes None."""
    if isinstance(value, tuple):
        return tuple(exact_bound(item, reading) for item in value)
    if value is None or math.isinf(value):
        return None
    return value if isinstance(value, int) else reading(value)


@dataclass(frozen=True, repr=False)
class Constraint(Picklable, ABC):
    """A rule that every cluster satisfies. A list of constraints means all of them."""

    # For a rule that `Soft` does not take, the sentence that says what to do instead.
    _never_soft: ClassVar[str] = ""

    def __post_init__(self) -> None:
        for field in fields(self):
            object.__setattr__(self, field.name, _frozen(getattr(self, field.name)))
        self._validate()

    def _plain_state(self) -> dict[str, Any]:
        return {name: _thawed(value) for name, value in super()._plain_state().items()}

    def _set_plain_state(self, state: dict[str, Any]) -> None:
        super()._set_plain_state(state)
        self.__post_init__()

    def __repr__(self) -> str:
        given = [(field, getattr(self, field.name)) for field in fields(self)]
        listed = ", ".join(f"{field.name}={value!r}" for field, value in given if value != field.default)
        return f"{type(self).__name__}({listed})"

    @abstractmethod
    def _validate(self) -> None:
        """Refuse settings that are wrong whatever the data."""

    @abstractmethod
    def _limits(self, census: Census, n_clusters: int) -> Iterator[Limit]:
        """The limits that this rule sets on a data set."""

    def _clusters(self) -> int:
        """How many clusters this rule has separate bounds for; 0 when it treats all alike."""
        return 0

    def _loads(self) -> tuple[Load, ...]:
        """The columns of `attributes` that this rule adds up."""
        return ()

    def _site_columns(self) -> tuple[Hashable, ...]:
        """The columns of `site_attributes` that this rule reads."""
        return ()

    def _check_sites(self, sites: Sites) -> None:
        """Refuse values in those columns that this rule cannot take."""

    @property
    def _names_rows(self) -> bool:
        """Whether it holds positions of rows, and so cannot be applied to other data."""
        return False

    def _absolute(self) -> "Constraint | None":
        """The part of this rule that does not depend on the number of clusters, if it has one."""
        return self

    def _require(self, name: str, wanted: str, low: float, high: float, *, optional: bool = False) -> None:
        for value in _leaves(getattr(self, name)):
            if not (value is None and optional) and not (isinstance(value, Real) and low <= float(value) <= high):
                raise ValueError(f"{type(self).__name__}: {name} must be {wanted}; got {value!r}.")

    def _require_one(self, name: str, wanted: str, low: float, high: float) -> None:
        if isinstance(getattr(self, name), Mapping | tuple):
            raise ValueError(f"{type(self).__name__}: {name} must be one number, {wanted}.")
        self._require(name, wanted, low, high)

    def _require_order(self, low: str, high: str) -> None:
        """Refuse a lower bound above its upper one. Each is one number, or has one for each cluster."""
        sides = [getattr(self, name) for name in (low, high)]
        count = longest(*sides) or 1
        lows, highs = (side if isinstance(side, tuple) else (side,) * count for side in sides)
        if any(isinstance(item, Mapping | tuple) for item in (*lows, *highs)):
            raise ValueError(f"{type(self).__name__}: {low} and {high} must be numbers, or one for each cluster.")
        for lower, upper in zip(lows, highs, strict=False):
            if lower is not None and (lower == math.inf or (upper is not None and lower > upper)):
                raise ValueError(
                    f"{type(self).__name__}: {low} ({lower}) is above {high} ({upper}). Swap or widen them."
                )

    def _columns(self, table: ClassTable, chosen: Any = None) -> list[list[int]]:
        """The groups of the chosen columns, or of all."""
        if not table.names:
            raise ValueError(f"{self!r} needs groups. Pass sensitive_features, one value for each row.")
        if chosen is None:
            return list(table.columns.values())
        return [table.column(name) for name in (chosen if isinstance(chosen, tuple) else [chosen])]

    def _groups(self, table: ClassTable, chosen: Any = None) -> list[int]:
        return [group for column in self._columns(table, chosen) for group in column]

    def _by_group(self, values: Any, table: ClassTable) -> dict[int, Any]:
        """From one value for all groups, a list in the groups' order, or a dict (which may be nested by column)."""
        groups = self._groups(table)
        if isinstance(values, Mapping):
            flat: dict[Hashable, Any] = {}
            for key, value in values.items():
                flat |= {(key, name): v for name, v in value.items()} if isinstance(value, Mapping) else {key: value}
            return {table.group(key): value for key, value in flat.items()}
        if not isinstance(values, tuple):
            return dict.fromkeys(groups, values)
        if len(values) != len(groups):
            listed = ", ".join(table.label(group) for group in groups[:12])
            raise ValueError(
                f"{type(self).__name__} has {len(values)} values for {len(groups)} groups ({listed}). "
                "Give one for each group in this order, or a dict by group."
            )
        return dict(enumerate(values))

    def _by_cluster(
        self, bound: Any, n_clusters: int, reading: Callable[[Any], Exact] = as_fraction
    ) -> Bound | tuple[Bound, ...]:
        if isinstance(bound, tuple) and len(bound) != n_clusters:
            raise ValueError(
                f"{type(self).__name__} has bounds for {len(bound)} clusters, but there are {n_clusters}. "
                "Give one for each cluster."
            )
        return exact_bound(bound, reading)


def limits_of(constraints: Iterable[Constraint], census: Census, n_clusters: int) -> list[tuple[Constraint, Limit]]:
    return [(constraint, limit) for constraint in constraints for limit in constraint._limits(census, n_clusters)]
