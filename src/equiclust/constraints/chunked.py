"""The groups and weights of rows that lie in chunks: each chunk is read by itself, and what they found is merged."""

import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np

from equiclust._run import Run
from equiclust.constraints.groups import NO_GROUPS, ClassTable, Groups, renumber
from equiclust.constraints.weights import (
    LARGEST_DENOMINATOR,
    MOST_FRACTIONAL_UNITS,
    Weights,
    read_weights,
    unit_exponent,
)
from equiclust.data.chunked_rows import narrowed
from equiclust.data.chunks import Chunks, is_dask


@dataclass(frozen=True, eq=False)
class ChunkedGroups:
    """Each row's class, in chunks; and the groups of each class."""

    classes: Chunks
    table: ClassTable


def has_dask(data: Any) -> bool:
    return any(map(is_dask, data.values() if isinstance(data, Mapping) else [data]))


def in_memory(data: Any) -> Any:
    """Groups or weights for rows that are in memory, computed if they are lazy."""
    if isinstance(data, Mapping) and has_dask(data):
        return {name: in_memory(column) for name, column in data.items()}
    return data.compute() if is_dask(data) else data


def _derived(source: Any, function: Callable[..., tuple[np.ndarray, Any]], run: Run) -> tuple[Chunks, list[Any]]:
    def placed(number: int, chunk: Any) -> tuple[np.ndarray, Any]:
        try:
            return function(chunk)
        except ValueError as error:
            raise ValueError(f"In partition {number}, counting its own rows: {error}") from None

    if isinstance(source, Chunks):
        return source.derive(placed, run)
    from equiclust.data.on_dask import DaskChunks

    return DaskChunks.read([source], placed)


def _own_classes(columns: Any) -> tuple[np.ndarray, ClassTable | None]:
    if not columns.shape[0]:
        return np.zeros(0, np.uint8), None
    groups = Groups.from_columns(columns)
    return narrowed(groups.classes), groups._table


def _merged(local: Chunks, tables: Sequence[ClassTable | None], run: Run) -> ChunkedGroups:
    """Match groups by name, and number groups and classes as `Groups` would for all the rows at once."""
    found = [table for table in tables if table is not None]
    if not found:
        return ChunkedGroups(local, NO_GROUPS)
    if any(list(table.columns) != list(found[0].columns) for table in found):
        raise ValueError("The partitions of sensitive_features have different columns. Give them all the same ones.")
    columns: dict[Hashable, np.ndarray] = {}
    for slot, column in enumerate(found[0].columns):
        values = [table.names[group][1] for table in found for group in table.codes[:, slot]]
        columns[column] = np.fromiter(values, object, len(values))
    whole = Groups.from_columns(columns)
    lookups = np.split(whole.classes, np.cumsum([table.n_classes if table else 0 for table in tables])[:-1])
    return ChunkedGroups(local.derive(lambda number, own: (narrowed(lookups[number][own]), None), run)[0], whole._table)


def _named(groups: ChunkedGroups, column: Hashable) -> ChunkedGroups:
    if len(groups.table.columns) > 1:
        raise ValueError(f"sensitive_features[{column!r}] must be one column.")
    names = tuple((column, value) for _, value in groups.table.names)
    return ChunkedGroups(groups.classes, ClassTable(names, groups.table.codes))


def _crossed(left: ChunkedGroups, right: ChunkedGroups, run: Run) -> ChunkedGroups:
    """The groups of both, with a class for each pair of their classes that occurs."""
    names = left.table.names + right.table.names
    first, second = left.table.codes, right.table.codes + len(left.table.names)

    def of_chunk(_: int, one: np.ndarray, other: np.ndarray) -> tuple[np.ndarray, ClassTable | None]:
        if not len(one):
            return one, None
        pairs, classes = renumber(one.astype(np.int64) * len(second) + other)
        rows, columns = np.divmod(pairs, len(second))
        return narrowed(classes), ClassTable(names, np.hstack([first[rows], second[columns]]))

    return _merged(*left.classes.derive(of_chunk, run, right.classes), run)


def classify(columns: Any, run: Run) -> ChunkedGroups:
    """The groups in a Dask array, frame or series, or in other chunks."""
    return _merged(*_derived(columns, _own_classes, run), run)


def read_labels(labels: Any, run: Run, message: str) -> tuple[Any, ClassTable]:
    """Each row's position among the labels that occur, and those labels as the groups of one column.

    Labels that cannot be read so raise a `ValueError` with the `message`.
    """
    try:
        if is_dask(labels) or isinstance(labels, Chunks):
            chunked = classify(labels, run)
            return chunked.classes, chunked.table
        groups = Groups.from_columns(labels)
    except ValueError:
        raise ValueError(message) from None
    return groups.classes, groups._table


def _require_rows(name: str, count: int, rows: Chunks) -> None:
    if count != len(rows):
        raise ValueError(f"{name} has {count:,} rows, but the data has {len(rows):,}. Give one for each row of data.")


def groups_beside(rows: Chunks, sensitive_features: Any, run: Run) -> ChunkedGroups:
    """Groups in any accepted form, cut as the rows are."""
    if sensitive_features is None:
        return ChunkedGroups(
            rows.derive(lambda _, chunk: (np.zeros(chunk.shape[0], np.uint8), None), run)[0], NO_GROUPS
        )
    if isinstance(sensitive_features, Mapping) and has_dask(sensitive_features):
        first, *others = (_named(groups_beside(rows, each, run), name) for name, each in sensitive_features.items())
        for other in others:
            first = _crossed(first, other, run)
        return first
    if is_dask(sensitive_features):
        sensitive_features = classify(sensitive_features, run)
    if isinstance(sensitive_features, ChunkedGroups):
        _require_rows("sensitive_features", len(sensitive_features.classes), rows)
        return ChunkedGroups(rows.alike(sensitive_features.classes), sensitive_features.table)
    groups = Groups._read(sensitive_features, len(rows))
    return ChunkedGroups(rows.alike(narrowed(groups.classes)), groups._table)


@dataclass(frozen=True)
class _Span:
    """A chunk's weights: the unit that they are whole multiples of, if any; their extremes; and their sum."""

    unit: Fraction | None
    equal: bool
    lightest: float
    heaviest: float
    total: float


def _own_weights(chunk: Any) -> tuple[np.ndarray, _Span | None]:
    given = np.asarray(chunk)
    if given.ndim == 1 and given.dtype.kind in "biuf" and not given.any():
        return np.zeros(len(given)), None
    weights, values = read_weights(given, len(given)), given.astype(np.float64)
    unit = weights.unit if weights.whole else None
    return values, _Span(unit, weights.values is None, values[values > 0].min(), values.max(), values.sum())


def weights_beside(rows: Chunks, sample_weight: Any, run: Run) -> tuple[Chunks | None, Weights]:
    """The weights in units, cut as the rows are, or None if all are equal; and a `Weights` with only their unit."""
    if not (is_dask(sample_weight) or isinstance(sample_weight, Chunks)):
        read = read_weights(sample_weight, 1 if np.isscalar(sample_weight) else len(rows))
        return None if read.values is None else rows.alike(read.values), Weights(None, read.unit, read.whole)
    values, found = _derived(sample_weight, _own_weights, run)
    _require_rows("sample_weight", len(values), rows)
    spans = [span for span in found if span is not None]
    if not spans:
        raise ValueError("Every sample_weight is zero. Give at least one row a positive weight.")
    units = {span.unit for span in spans if span.unit is not None}
    if len(units) == 1 and len(spans) == np.count_nonzero(np.diff(values.starts)) and all(s.equal for s in spans):
        return None, Weights(unit=units.pop())
    denominator, weight = math.lcm(*(unit.denominator for unit in units)), sum(span.total for span in spans)
    whole = all(span.unit is not None for span in spans) and denominator <= LARGEST_DENOMINATOR
    if whole and weight * denominator < (2**53 if denominator == 1 else MOST_FRACTIONAL_UNITS):
        scaled = values.derive(lambda _, chunk: (np.rint(chunk * denominator), None), run)[0]
        return rows.alike(scaled), Weights(unit=Fraction(1, denominator))
    exponent = unit_exponent(min(span.lightest for span in spans), max(span.heaviest for span in spans))
    scaled = values.derive(lambda _, chunk: (np.ldexp(chunk, -exponent), None), run)[0]
    return rows.alike(scaled), Weights(unit=Fraction(2) ** exponent, whole=False)
