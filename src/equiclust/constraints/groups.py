"""Which rows belong to which groups, and the classes (the paper's Γ combinations of groups) that follow."""

import difflib
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import narwhals as nw
import numpy as np
from scipy import sparse

from equiclust.storage.pickling import Picklable

GroupName = tuple[Hashable, Hashable]


def suggestion(given: object, known: Iterable[object]) -> str:
    """The advice that ends a message about an unknown name: the nearest known name, or a list of them."""
    names = {str(name).casefold(): name for name in known}
    if not names:
        return "Pass sensitive_features."
    if close := difflib.get_close_matches(str(given).casefold(), names, 1):
        return f"Did you mean {names[close[0]]!r}?"
    return "Choose from " + ", ".join(map(repr, list(names.values())[:12])) + (", …" if len(names) > 12 else ".")


@dataclass(frozen=True, eq=False)
class ClassTable:
    """The groups of each class, without the rows.

    `codes[t]` lists the groups of class t, as positions in `names`. Groups that share a slot (a column of `codes`) are
    disjoint; -1 is no group.
    """

    names: tuple[GroupName, ...]
    codes: np.ndarray

    @property
    def n_classes(self) -> int:
        return len(self.codes)

    @cached_property
    def columns(self) -> dict[Hashable, list[int]]:
        """The groups of each of the user's columns."""
        columns: dict[Hashable, list[int]] = {}
        for group, (column, _) in enumerate(self.names):
            columns.setdefault(column, []).append(group)
        return columns

    @cached_property
    def members(self) -> sparse.csr_array:
        """Groups × classes, 1 where the class lies in the group."""
        classes, slots = np.nonzero(self.codes >= 0)
        entries = (np.ones(len(classes)), (self.codes[classes, slots], classes))
        return sparse.csr_array(entries, shape=(len(self.names), self.n_classes))

    def by_group(self, by_class: np.ndarray) -> np.ndarray:
        """Add up the first axis from classes to groups, exactly. A last entry holds the sum over everyone."""
        sums = np.zeros((len(self.names) + 1, *by_class.shape[1:]), by_class.dtype)
        for slot in self.codes.T:
            np.add.at(sums, slot, by_class)
        sums[-1] = by_class.sum(axis=0)
        return sums

    def label(self, group: int) -> str:
        column, value = self.names[group]
        if isinstance(column, str):
            return f"{column}={value}"
        return str(value) if len(self.columns) == 1 else f"{value} (column {column})"

    def column(self, name: Hashable) -> list[int]:
        """The groups of a column, given by name or position."""
        if name in self.columns:
            return self.columns[name]
        if isinstance(name, int) and 0 <= name < len(self.columns):
            return list(self.columns.values())[name]
        raise ValueError(f"sensitive_features has no column {name!r}. {suggestion(name, self.columns)}")

    @cached_property
    def _spellings(self) -> dict[Hashable, list[int]]:
        found: dict[Hashable, list[int]] = {}
        for group, name in enumerate(self.names):
            for key in {name, name[1], self.label(group)}:
                found.setdefault(key, []).append(group)
        return found

    def knows(self, key: Hashable) -> bool:
        return key in self._spellings

    def group(self, key: Hashable) -> int:
        """The group called `value`, `(column, value)` or `"column=value"`."""
        found = self._spellings.get(key, [])
        if len(found) > 1:
            options = " or ".join(repr(self.names[group]) for group in found)
            raise ValueError(f"The group {key!r} occurs in more than one column. Write {options}.")
        if not found:
            known = self.names if isinstance(key, tuple) else [value for _, value in self.names]
            raise ValueError(f"No row is in a group {key!r}. {suggestion(key, known)}")
        return found[0]


# The table of rows that have no groups: they are all of one class.
NO_GROUPS = ClassTable((), np.zeros((1, 0), np.int32))


class Groups(Picklable):
    """The groups of each row. Anything accepted as `sensitive_features` is turned into one of these.

    Make one yourself with `from_membership` when groups overlap in ways that columns cannot express.

    Examples:
        >>> import equiclust as eq
        >>> skills = eq.Groups.from_membership([[True, True], [True, False], [False, True]], names=["sql", "french"])
        >>> eq.audit([0, 1, 1], skills, eq.Shares(lower=0.5)).ok
        True
    """

    def __init__(self, classes: np.ndarray, table: ClassTable) -> None:
        self._classes = classes
        self._table = table

    def _plain_state(self) -> dict[str, Any]:
        return {"classes": self._classes, "names": self._table.names, "class_groups": self._table.codes}

    def _set_plain_state(self, state: dict[str, Any]) -> None:
        self._classes, self._table = state["classes"], ClassTable(state["names"], state["class_groups"])

    @classmethod
    def from_columns(cls, sensitive_features: Any) -> "Groups":
        """Each value of each column is a group. Takes NumPy, pandas or Polars columns, lists, or a dict of columns."""
        if isinstance(sensitive_features, Groups):
            return sensitive_features
        names: list[GroupName] = []
        slots = []
        for column, values in _named_columns(sensitive_features):
            distinct, codes = _factorise(column, values)
            slots.append((codes, np.arange(len(names), len(names) + len(distinct))))
            names += [(column, value) for value in distinct]
        return cls._from_slots(slots, names)

    @classmethod
    def from_membership(cls, matrix: Any, names: Sequence[Hashable] | None = None) -> "Groups":
        """Groups from a rows × groups matrix of booleans. A row may be in any number of groups, or in none.

        Args:
            matrix: an array, a sparse matrix or a data frame.
            names: one for each group; by default the frame's column names, or 0, 1, 2, …
        """
        columns = _named_columns(matrix.toarray() if sparse.issparse(matrix) else matrix)
        names = [name for name, _ in columns] if names is None else list(names)
        if len(names) != len(columns) or len(set(names)) != len(names):
            raise ValueError(f"Give {len(columns)} different names, one for each column of the membership matrix.")
        slots = []
        for group, (name, values) in enumerate(columns):
            distinct, codes = _factorise(name, values)
            if odd := [value for value in distinct if value not in (0, 1)]:
                raise ValueError(f"A membership matrix holds only True and False, but column {name!r} has {odd[0]!r}.")
            slots.append((codes, np.array([group if value else -1 for value in distinct])))
        return cls._from_slots(slots, [(0, name) for name in names])

    @classmethod
    def _from_slots(cls, slots: list[tuple[np.ndarray, np.ndarray]], names: list[GroupName]) -> "Groups":
        """Each slot is a code for every row, and the group that each code stands for."""
        classes, table = slots[0][0], slots[0][1][:, None]
        for codes, groups in slots[1:]:
            pairs, classes = renumber(classes.astype(np.int64) * len(groups) + codes)
            table = np.column_stack([table[pairs // len(groups)], groups[pairs % len(groups)]])
        return cls(classes, ClassTable(tuple(names), table.astype(np.int32)))

    @classmethod
    def _read(cls, sensitive_features: Any, n_rows: int) -> "Groups":
        """The groups of exactly `n_rows` rows; with None, one class in no group."""
        if sensitive_features is None:
            return cls(np.zeros(n_rows, np.int32), NO_GROUPS)
        shape = getattr(sensitive_features, "shape", None) or getattr(sensitive_features, "__len__", tuple)()
        length = shape[0] if isinstance(shape, tuple) and shape else shape
        if isinstance(sensitive_features, Mapping) or length == n_rows or not isinstance(length, int):
            groups = cls.from_columns(sensitive_features)
            length = len(groups)
        if length != n_rows:
            raise ValueError(
                f"sensitive_features has {length:,} rows, but the data has {n_rows:,}. "
                "Give one row of group values for each row of data, with a column for each attribute."
            )
        return groups

    @property
    def names(self) -> tuple[GroupName, ...]:
        """Each group as (column, value): columns in the order given, values sorted. `Counts` follows this order."""
        return self._table.names

    @property
    def classes(self) -> np.ndarray:
        """Each row's class. Two rows share a class when they are in exactly the same groups."""
        return self._classes

    @property
    def membership(self) -> np.ndarray:
        """Classes × groups, True where the class lies in the group."""
        return self._table.members.T.toarray().astype(bool)

    @property
    def shape(self) -> tuple[int]:
        return (len(self),)

    def __len__(self) -> int:
        return len(self._classes)

    def __getitem__(self, rows: Any) -> "Groups":
        """The groups of some rows. Groups keep their order, those left empty too."""
        kept, classes = renumber(np.atleast_1d(self._classes[rows]))
        return Groups(classes, ClassTable(self.names, self._table.codes[kept]))

    def __repr__(self) -> str:
        return f"Groups({len(self):,} rows, {len(self.names):,} groups, {self._table.n_classes:,} classes)"


def renumber(numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct integers in order, and each one's position among them."""
    if len(numbers) and numbers.min() >= 0 and numbers.max() < max(len(numbers), 1024):
        numbers = numbers.astype(np.intp, copy=False)
        present = np.bincount(numbers) > 0
        return np.flatnonzero(present), (np.cumsum(present) - 1).astype(np.int32)[numbers]
    distinct, positions = np.unique(numbers, return_inverse=True)
    return distinct, positions.astype(np.int32)


def _named_columns(data: Any) -> list[tuple[Hashable, np.ndarray]]:
    native = nw.from_native(data, eager_only=True, allow_series=True, pass_through=True)
    columns: list[tuple[Hashable, np.ndarray]]
    if isinstance(native, nw.DataFrame):
        columns = [(series.name, as_array(series)) for series in native.iter_columns()]
    elif isinstance(native, nw.Series):
        columns = [(native.name or 0, as_array(native))]
    elif isinstance(data, Mapping):
        columns = [(name, as_array(values)) for name, values in data.items()]
    else:
        array = as_array(data)
        if array.ndim not in (1, 2):
            raise ValueError(
                f"sensitive_features must be one column of group values or a table of them; got {data!r:.60}. "
                "Pass the values, such as frame[['sex', 'race']], and not the columns' names."
            )
        columns = [(0, array)] if array.ndim == 1 else list(enumerate(array.T))
    if not columns or len({values.shape for _, values in columns}) > 1 or columns[0][1].ndim != 1:
        raise ValueError("sensitive_features needs at least one column, and all its columns must be equally long.")
    return columns


def as_array(values: Any) -> np.ndarray:
    if hasattr(values, "to_numpy"):
        return np.asarray(values.to_numpy())
    # Lists become objects, or NumPy would turn a missing value among strings into the text "nan".
    return np.asarray(values, dtype=None if hasattr(values, "dtype") else object)


def is_missing(value: Any) -> bool:
    try:
        return value is None or bool(value != value)
    except TypeError:  # pandas.NA
        return True


def distinct_values(values: np.ndarray) -> tuple[list[Any], np.ndarray]:
    """A column's distinct values in order, and each row's position among them."""
    if values.dtype.kind in "iu":
        numbers, codes = renumber(values)
        return numbers.tolist(), codes
    if values.dtype.kind in "bfmM":
        numbers, codes = np.unique(values, return_inverse=True)
        distinct = numbers.tolist()
    else:
        items = values.tolist()
        try:
            distinct = list(dict.fromkeys(items))
        except TypeError:
            raise ValueError("Each row must hold the same number of plain values, such as text or numbers.") from None
        try:
            distinct.sort()
        except TypeError:
            distinct.sort(key=lambda value: (type(value).__name__, str(value)))
        position = {value: code for code, value in enumerate(distinct)}
        codes = np.fromiter(map(position.__getitem__, items), np.int32, len(items))
    return distinct, codes


def _factorise(column: Hashable, values: np.ndarray) -> tuple[list[Hashable], np.ndarray]:
    """`distinct_values` for a column of groups, in which no value may be missing."""
    distinct, codes = distinct_values(values)
    if values.dtype.kind in "iu":
        return distinct, codes
    if missing := [code for code, value in enumerate(distinct) if is_missing(value)]:
        rows = np.flatnonzero(np.isin(codes, missing))
        raise ValueError(
            f"sensitive_features has {len(rows):,} missing value{'s' * (len(rows) > 1)} in column {column!r}, first in "
            f"row {rows[0]}. Drop those rows, or fill in a value such as 'unknown' to make them a group."
        )
    return [value.item() if isinstance(value, np.generic) else value for value in distinct], codes.astype(np.int32)
