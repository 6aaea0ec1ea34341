"""Keeping each row with its own groups, weight and attributes, when some of these are lazy."""

from collections.abc import Callable, Mapping
from numbers import Number
from typing import Any

from equiclust.data.chunks import is_dask


def read_together(*arguments: Any, ordered: bool = True) -> tuple[Any, ...]:
    """The arguments of a call that have an entry for each row, X first, in a form whose rows match by position.

    Args:
        ordered: whether the caller gets something for each row, and so must be able to tell which row is which.

    Raises:
        ValueError: the order of a Dask collection's rows cannot be known.
    """
    columns = [column for argument in arguments for column in _columns(argument)]
    if not any(map(is_dask, columns)):
        return arguments
    from equiclust.data.row_order import matched

    replacements = dict(zip(map(id, columns), matched(columns, ordered), strict=True))
    return tuple(_replaced(argument, lambda column: replacements.get(id(column), column)) for argument in arguments)


def _columns(argument: Any) -> list[Any]:
    if isinstance(argument, Mapping):
        return list(argument.values())
    return [] if argument is None or isinstance(argument, Number) else [argument]


def _replaced(argument: Any, replacement: Callable[[Any], Any]) -> Any:
    if isinstance(argument, Mapping):
        return {name: replacement(column) for name, column in argument.items()}
    return replacement(argument)
