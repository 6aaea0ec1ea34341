"""Matching by name the classes of data sets that were read apart, and in which different groups occur."""

from collections.abc import Hashable, Sequence

import numpy as np

from equiclust.constraints.groups import ClassTable, GroupName


def _by_columns(table: ClassTable) -> bool:
    """Whether each slot is one of the user's columns. In a membership matrix each slot is one group."""
    return table.codes.shape[1] == len(table.columns) and bool((table.codes >= 0).all())


def _in_order(values: list[Hashable]) -> list[Hashable]:
    try:
        return sorted(values)  # type: ignore[type-var]
    except TypeError:
        return sorted(values, key=lambda value: (type(value).__name__, str(value)))


def _described(table: ClassTable) -> str:
    if not table.names:
        return "no groups"
    return "unnamed columns of groups" if 0 in table.columns else f"the group columns {list(table.columns)}"


def united(tables: Sequence[ClassTable]) -> tuple[ClassTable, list[np.ndarray]]:
    """The table that all the rows would have had if read together, and where each table's classes are in it."""
    first = tables[0]
    if all(table.names == first.names and np.array_equal(table.codes, first.codes) for table in tables):
        return first, [np.arange(first.n_classes, dtype=np.int32)] * len(tables)
    for table in tables:
        if table.columns.keys() != first.columns.keys():
            raise ValueError(
                f"Groups are matched by name, but some rows have {_described(first)} and others {_described(table)} "
                f"({len(first.columns)} against {len(table.columns)}). Give the same columns of groups each time."
            )
    names: list[GroupName] = list(dict.fromkeys(name for table in tables for name in table.names))
    if all(map(_by_columns, tables)):
        by_column = {column: _in_order([value for own, value in names if own == column]) for column in first.columns}
        names = [(column, value) for column, values in by_column.items() for value in values]
        slots = np.repeat(np.arange(len(by_column)), [len(values) for values in by_column.values()])
    else:
        slots = np.arange(len(names))
    position = {name: group for group, name in enumerate(names)}
    recoded = []
    for table in tables:
        classes, held = np.nonzero(table.codes >= 0)
        groups = np.array([position[name] for name in table.names], int)[table.codes[classes, held]]
        recoded.append(np.full((table.n_classes, slots[-1] + 1), -1, np.int32))
        recoded[-1][classes, slots[groups]] = groups
    codes, found = np.unique(np.concatenate(recoded), axis=0, return_inverse=True)
    ends = np.cumsum([table.n_classes for table in tables])
    return ClassTable(tuple(names), codes), np.split(found.ravel().astype(np.int32), ends[:-1])


def class_label(table: ClassTable, number: int) -> str:
    return " and ".join(table.label(group) for group in table.codes[number] if group >= 0) or "no group"
