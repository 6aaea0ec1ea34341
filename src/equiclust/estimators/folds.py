"""Fitting on a fold of scikit-learn's cross-validation, as in `GridSearchCV`.

scikit-learn cuts arrays and data frames down to a fold's rows, but it passes a dict of columns on whole, and it cannot
know that a constraint holds positions of rows. It has no interface that tells an estimator which rows it was given, so
they are read from the variables of the calling function. If a release of scikit-learn renames those, no fold is seen,
and a dict is refused for the length of its columns.
"""

import inspect
from collections.abc import Iterator, Mapping, Sized
from dataclasses import dataclass
from typing import Any

import numpy as np

from equiclust.constraints.groups import as_array
from equiclust.data.chunks import is_dask


@dataclass(frozen=True, eq=False)
class Fold:
    """The positions of a fold's training rows, among the `n_all_rows` that the user gave to the search."""

    rows: np.ndarray
    n_all_rows: int

    def cut(self, table: Any) -> Any:
        """Cut the columns of a dict down to the fold. scikit-learn has already cut any other kind of table."""
        if not isinstance(table, Mapping):
            return table
        return {
            name: as_array(column)[self.rows] if _length(column) == self.n_all_rows else column
            for name, column in table.items()
        }

    def refuse_positions(self, holder: str, advice: str) -> None:
        """Refuse something that names rows by position, unless every row has the same position in the fold."""
        if not np.array_equal(self.rows, np.arange(self.n_all_rows)):
            raise ValueError(
                f"{holder} names rows by position, but this fit is on a cross-validation fold of {len(self.rows):,} of "
                f"the {self.n_all_rows:,} rows, where the same positions are other rows. {advice}, or fit every "
                "candidate on all rows, with cv=[(range(len(X)), range(len(X)))]."
            )


def current_fold(model: Any, X: Any) -> Fold | None:
    """The fold that `model` is being fitted on, if any. The folds of nested searches are combined."""
    fold = None
    for outer in _enclosing_folds(type(model)):
        if len(outer.rows) != (_length(X) if fold is None else fold.n_all_rows):
            break
        fold = outer if fold is None else Fold(outer.rows[fold.rows], outer.n_all_rows)
    return fold


def _enclosing_folds(kind: type) -> Iterator[Fold]:
    """The folds of the calls in progress that validate an estimator of this kind, from the innermost outwards."""
    frame = inspect.currentframe()
    while frame := frame and frame.f_back:
        if str(frame.f_globals.get("__name__")).startswith("sklearn.model_selection."):
            names = frame.f_locals
            if {"estimator", "X", "train"} <= names.keys() and _contains(names["estimator"], kind):
                n_rows = _length(names["X"])
                if n_rows is not None:
                    yield Fold(np.arange(n_rows)[names["train"]], n_rows)


def _contains(estimator: Any, kind: type) -> bool:
    """An estimator that builds one of ours inside its own `fit` does not count: it works with the fold's positions."""
    return any(isinstance(part, kind) for part in (estimator, *estimator.get_params(deep=True).values()))


def _length(rows: Any) -> int | None:
    """None for a single value, and for a Dask collection, whose length may have to be computed."""
    if is_dask(rows):
        return None
    if hasattr(rows, "shape"):
        return rows.shape[0] if rows.shape else None
    return len(rows) if isinstance(rows, Sized) else None
