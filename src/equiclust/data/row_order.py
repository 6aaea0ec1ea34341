"""Making sure that Dask collections, which are computed one at a time, give their rows in the same order."""

from collections.abc import Sequence
from typing import Any

import dask
import dask.array as da
import numpy as np

from equiclust.data import dask_plans as plans
from equiclust.data.on_dask import Tasks

_UNKNOWN_ORDER = (
    "The rows of a Dask input pass through a shuffle, merge, sort or random draw, so their order depends on how they "
    "are computed, and they cannot be matched with their groups, weights or labels. Call frame = frame.persist() "
    "first, and take every column from that frame; or write it to Parquet and read it back."
)


def matched(columns: Sequence[Any], ordered: bool) -> list[Any]:
    """See `read_together`. Some of the columns may be in memory."""
    _require_same_opaque_steps(columns)
    doubtful = [column for column in columns if plans.is_frame(column) and not plans.goes_row_by_row(column)]
    if doubtful and not ordered and _of_one_frame(columns):
        # Any order will do, if it is the same for all columns and in every pass.
        with dask.config.set({"dataframe.shuffle.method": "tasks"}):
            columns = list(map(plans.as_written, columns))
        _require_one_order(columns, optimised=False)
    elif doubtful:
        # Dask changes the plan most for a single column, so that is the likeliest to come in another order.
        narrowest = [frame[frame.columns[0]] for frame in doubtful if frame.ndim == 2 and len(frame.columns) > 1]
        _require_one_order([*doubtful, *narrowest], optimised=True)
    return [_cut_like_its_frame(*columns) if ordered else columns[0], *columns[1:]]


def _require_same_opaque_steps(columns: Sequence[Any]) -> None:
    """An array cannot be computed in another way to compare, so its reordering steps must be those of every column."""
    tasks = list(map(plans.opaque_tasks, columns))
    steps = list(map(plans.reordering, tasks))
    for column, names, own_steps in zip(columns, tasks, steps, strict=True):
        # The order of labels was checked when they were made.
        unchecked = own_steps and not any(name.startswith(plans.OWN_TASKS) for name in names)
        if unchecked and (any(other != own_steps for other in steps) or plans.racing(column)):
            raise ValueError(_UNKNOWN_ORDER)


def _of_one_frame(columns: Sequence[Any]) -> bool:
    from dask.dataframe.dask_expr._expr import are_co_aligned

    return all(map(plans.is_frame, columns)) and are_co_aligned(*(column.expr for column in columns))


def _require_one_order(frames: Sequence[Any], *, optimised: bool) -> None:
    """Compute the frames as they are written, and once more: as Dask's optimiser has them, or else in the same way."""
    if any(map(plans.racing, frames)):
        raise ValueError(_UNKNOWN_ORDER)
    written = list(map(Tasks.of_collection, frames))
    again = [Tasks.of_delayed(frame.to_delayed()) for frame in frames] if optimised else written
    if _fingerprints(written) != _fingerprints(again):
        raise ValueError(_UNKNOWN_ORDER)


def _fingerprints(frames: Sequence[Tasks]) -> list[tuple[int, int]]:
    """For each, the number of rows and Σ (2 × position + 1) × hash of the row. Neither depends on the partitions."""
    found = []
    for chunks in Tasks.collect_all([frame.apply(_hashed) for frame in frames]):
        start = fingerprint = 0
        for length, plain, weighted in chunks:
            fingerprint += weighted + 2 * start * plain
            start += length
        found.append((start, fingerprint % 2**64))
    return found


def _hashed(_: int, chunk: Any) -> tuple[int, int, int]:
    from pandas.util import hash_pandas_object

    hashes = hash_pandas_object(chunk, index=False, categorize=False).to_numpy()
    return len(hashes), int(hashes.sum()), int(hashes @ np.arange(1, 2 * len(hashes), 2, dtype=np.uint64))


def _cut_like_its_frame(X: Any, *others: Any) -> Any:
    """`frame[features].values` may have fewer partitions than the frame, and labels cut like it would not attach."""
    frame = next(filter(plans.is_frame, others), None)
    if frame is None or not isinstance(X, da.Array) or X.numblocks[0] == frame.npartitions:
        return X
    if not any("-fused-" in name and name.startswith("read") for name in plans.opaque_tasks(X)):
        return X
    lengths = tuple(Tasks.of_collection(frame).apply(lambda _, chunk: len(chunk)).collect())
    X = X.copy().compute_chunk_sizes() if np.isnan(X.shape[0]) else X
    return X.rechunk({0: lengths}) if len(X) == sum(lengths) else X
