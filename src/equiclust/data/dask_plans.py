"""What Dask's plan for a collection says about the order of its rows.

Dask optimises each selection of a frame's columns alone. The fewer the columns, the more files it joins into one
partition. That keeps the rows' order under steps that go row by row, but not under a shuffle or a merge.
"""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any

from dask.core import istask
from dask.utils import key_split

from equiclust.data.chunks import is_dask

# The kinds of Dask expression whose rows come in one order, however their input is cut into partitions.
_ROW_BY_ROW = {
    "IO",
    "Elemwise",
    "Filter",
    "Query",
    "Categorize",
    "DropnaFrame",
    "DropnaSeries",
    "Repartition",
    "Concat",
}
# Once a frame has become an array, only the names of its tasks are left. These shuffles put rows in order of arrival.
_RACING_TASKS = ("diskshuffle", "p2pshuffle", "hashjoinp2p")
# After any of these steps, the order depends on how the rows were cut into partitions.
_REORDERING_TASKS = (
    *_RACING_TASKS,
    *("taskshuffle", "simpleshuffle", "broadcastjoin", "blockwisemerge", "drop_duplicates", "sample", "sort_values"),
)
# What the names of this package's own tasks start with.
OWN_TASKS = "equiclust"


def is_frame(collection: Any) -> bool:
    """Whether this is a Dask data frame, series or index."""
    return is_dask(collection) and hasattr(collection, "divisions")


def _kinds(expression: Any) -> set[str]:
    return {kind.__name__ for kind in type(expression).__mro__}


def _steps(frame: Any) -> Iterator[Any]:
    """The expressions that the frame's rows pass through. Those under a sum or a mean do not affect their order."""
    waiting, seen = [frame.expr], set()
    while waiting:
        step = waiting.pop()
        if step._name not in seen and "Reduction" not in _kinds(step):
            seen.add(step._name)
            waiting += step.dependencies()
            yield step


def _keeps_order(step: Any) -> bool:
    kinds = _kinds(step)
    if "Concat" in kinds and step.interleave_partitions:
        return False
    # A random split is drawn afresh for each partition.
    return bool(kinds & _ROW_BY_ROW) and "Split" not in kinds


def goes_row_by_row(frame: Any) -> bool:
    return all(map(_keeps_order, _steps(frame)))


def as_written(frame: Any) -> Any:
    """The frame as a final plan that keeps its partitions, so that an array cut like it can become its column."""
    from dask.dataframe.dask_expr import new_collection

    if goes_row_by_row(frame):
        # Simplifying leaves unused columns unread. After `categorize`, Dask drops one that it still needs.
        with suppress(KeyError):
            simplified = new_collection(frame.expr.simplify().lower_completely().fuse())
            if simplified.npartitions == frame.npartitions:
                return simplified
    return new_collection(frame.expr.lower_completely())


def _task_names(graph: Mapping[Any, Any]) -> Iterator[str]:
    """The names of a graph's tasks, including those that were fused into one. A persisted partition is no task."""
    for key, task in graph.items():
        if istask(task) and (isinstance(task, tuple) or hasattr(task, "func")):
            yield str(key[0] if isinstance(key, tuple) else key)
            for fused in getattr(task, "args", ())[:1]:
                yield from _task_names(fused) if isinstance(fused, dict) else ()


def opaque_tasks(collection: Any) -> set[str]:
    """The names of the tasks that no expression describes: all of an array's, and those that a frame was made from."""
    if not is_frame(collection):
        return set(_task_names(collection.__dask_graph__())) if is_dask(collection) else set()
    graphs = [step.operand("layer") for step in _steps(collection) if "FromGraph" in _kinds(step)]
    return {name for graph in graphs for name in _task_names(graph)}


def reordering(tasks: set[str]) -> set[str]:
    return {name for name in tasks if key_split(name) in _REORDERING_TASKS}


def racing(collection: Any) -> bool:
    """Whether the order of the rows can differ each time that they are computed."""
    planned = {type(step).__name__.lower() for step in _steps(as_written(collection))} if is_frame(collection) else ()
    return not {*planned, *map(key_split, opaque_tasks(collection))}.isdisjoint(_RACING_TASKS)
