"""Chunks that are the partitions of a Dask collection. Each pass is one graph, run by the scheduler in use."""

import functools
import uuid
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import pairwise
from typing import Any, TypeVar

import dask.array as da
import numpy as np
from dask.base import get_scheduler
from dask.highlevelgraph import HighLevelGraph
from scipy import sparse

from equiclust._run import Run
from equiclust.data.chunks import Chunks, digest, joined
from equiclust.data.dask_plans import OWN_TASKS, as_written, is_frame
from equiclust.data.shipping import call_packed, packed

_Result = TypeVar("_Result")

# A reduction combines this many results in one task.
_FAN_IN = 8
# Rows stay on the workers between passes if they take at most this share of the workers' memory.
_MEMORY_SHARE = 0.3
# Each task gets its own copy of a pass's function, unless the copies would take more than this many bytes.
_COPIES = 2**20
# Dask's configuration for the workers that the command line starts.
WORKER_SETTINGS = {
    # Dask's default makes glibc map and unmap every block of costs, which doubles the time of a pass.
    "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": 2**27,
    "distributed.nanny.pre-spawn-environ.MALLOC_MMAP_THRESHOLD_": 2**25,
    # These feed a dashboard that is not there, and take their time from the workers' cores.
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "1s",
    "distributed.admin.system-monitor.interval": "10s",
}


class Tasks:
    """One task for each chunk. A Dask array carries them, whatever they return."""

    def __init__(self, carrier: da.Array) -> None:
        self.carrier = carrier
        self.keys = [(carrier.name, number) for number in range(carrier.npartitions)]

    @classmethod
    def of(cls, tasks: Sequence[tuple], sources: Sequence[Any], **shared: Any) -> "Tasks":
        name = _name()
        layer: dict[Any, Any] = {(name, number): task for number, task in enumerate(tasks)}
        graph = HighLevelGraph.from_collections(name, layer | shared, dependencies=sources)
        return cls(da.Array(graph, name, ((1,) * len(tasks),), meta=np.empty(0, object)))

    @classmethod
    def of_collection(cls, collection: Any) -> "Tasks":
        """The partitions of a frame or a series, or an array's chunks joined across its columns."""
        if is_frame(collection):
            return cls.of_delayed(as_written(collection).to_delayed(optimize_graph=False))
        cells = collection.to_delayed()
        # Dask's optimiser leaves out the chunks that a cluster already holds.
        if not {cell.key for cell in cells.flat} <= set(cells.flat[0].dask):
            cells = collection.to_delayed(optimize_graph=False)
        return cls.of_delayed(cells)

    @classmethod
    def of_delayed(cls, cells: Any) -> "Tasks":
        """From what a collection's `to_delayed` gives."""
        grid = [[cell] for cell in cells] if isinstance(cells, list) else cells.reshape(len(cells), -1).tolist()
        return cls.of([(_side_by_side, *(cell.key for cell in row)) for row in grid], [grid[0][0]])

    @classmethod
    def of_array(cls, values: np.ndarray, starts: np.ndarray) -> "Tasks":
        chunks = np.split(values, starts[1:-1])
        return cls.of([(partial(np.asarray, chunk),) for chunk in chunks], [])

    def apply(self, function: Callable[..., Any], *others: "Tasks") -> "Tasks":
        """Tasks that call `function(number, chunk, *others)`. A large function is sent only once to each worker."""
        name, sources, code = _name(), (self, *others), packed(function)
        shared = {name: (partial(bytes, code),)} if len(code) * len(self.keys) > _COPIES else {}
        rows = enumerate(zip(*(source.keys for source in sources), strict=True))
        tasks = [
            (partial(_numbered, number), name, *keys) if shared else (partial(_numbered, number, code), *keys)
            for number, keys in rows
        ]
        return Tasks.of(tasks, [source.carrier for source in sources], **shared)

    def each(self, functions: Sequence[Callable[[Any], Any]]) -> "Tasks":
        return Tasks.of(list(zip(functions, self.keys, strict=True)), [self.carrier])

    def merged(self, function: Callable[..., Any], size: int) -> "Tasks":
        """One task for every `size` neighbours."""
        return Tasks.of(
            [(function, *self.keys[at : at + size]) for at in range(0, len(self.keys), size)], [self.carrier]
        )

    def recut(self, starts: np.ndarray, wanted: np.ndarray) -> "Tasks":
        """Arrays that start at `starts`, as arrays that start at `wanted`."""
        tasks, last = [], len(self.keys) - 1
        for start, stop in pairwise(wanted):
            first = min(int(np.searchsorted(starts, start, "right")) - 1, last)
            sources = range(first, max(int(np.searchsorted(starts, stop)), first + 1))
            cuts = [slice(max(start - starts[source], 0), stop - starts[source]) for source in sources]
            tasks.append((partial(_spliced, cuts), *(self.keys[source] for source in sources)))
        return Tasks.of(tasks, [self.carrier])

    def kept(self) -> "Tasks":
        """These tasks, computed once and left on the workers. The scheduler makes a lost chunk again."""
        return Tasks(self.carrier.persist())

    def collect(self) -> list[Any]:
        """Every result. This is the one way by which anything reaches the client."""
        compute = get_scheduler(collections=[self.carrier])
        return list(compute(self.carrier.dask.cull(set(self.keys)), self.keys))

    @classmethod
    def collect_all(cls, several: Sequence["Tasks"]) -> list[list[Any]]:
        """The results of each, from one graph, so that the steps that they share run once."""
        return cls.of([(_listed, *each.keys) for each in several], [each.carrier for each in several]).collect()


def _name() -> str:
    return f"{OWN_TASKS}-{uuid.uuid4().hex}"


def _listed(*results: Any) -> list[Any]:
    return list(results)


def _combined(combine: Callable[[Any, Any], Any], *results: Any) -> Any:
    return functools.reduce(combine, results)


def _side_by_side(*chunks: Any) -> Any:
    if len(chunks) == 1:
        return chunks[0]
    return sparse.hstack(chunks, format="csr") if sparse.issparse(chunks[0]) else np.hstack(chunks)


def _spliced(cuts: list[slice], *chunks: np.ndarray) -> np.ndarray:
    return joined([chunk[cut] for chunk, cut in zip(chunks, cuts, strict=True)])


def _numbered(number: int, function: bytes, *chunks: Any) -> Any:
    return call_packed(function, number, *chunks)


def _notes(made: tuple) -> tuple:
    return made[1:]


def _unchanged(number: int, expected: tuple, made: tuple) -> Any:
    if made[1] != expected:
        raise RuntimeError(
            f"Partition {number} of the input changed between two passes. Keep its files unchanged for as long as the "
            "run and its labels are in use; if it comes from a shuffle or a random draw, persist() it first."
        )
    return made[0]


def _client() -> Any:
    """The distributed client that would run a graph, if any."""
    return getattr(get_scheduler(), "__self__", None)


def spread(function: Callable[[Any], _Result], items: Sequence[Any]) -> list[_Result]:
    """The function's result for each of some small items, computed by the workers."""
    return Tasks.of([(partial(_listed, item),) for item in items], []).apply(lambda _, x: function(x[0])).collect()


class DaskChunks(Chunks):
    """Chunks whose digests are known: one that is made again and differs raises an error.

    `recipe` computes them from the user's collections alone. `tasks` does the same, but may use what workers keep.
    """

    def __init__(self, recipe: Tasks, tasks: Tasks, shapes: Sequence[tuple[int, ...]]) -> None:
        super().__init__(shapes)
        self._recipe, self._tasks, self._shapes = recipe, tasks, shapes

    @classmethod
    def read(
        cls, collections: Sequence[Any], function: Callable[..., tuple[Any, _Result]], *, keep: bool = True
    ) -> tuple["DaskChunks", list[_Result]]:
        """As `derive` does, but from users' collections with the same partitions, whose lengths need not be known."""
        first, *others = map(Tasks.of_collection, collections)
        return cls._made(function, [first, *others], [first, *others], keep)

    @classmethod
    def _made(
        cls, function: Callable[..., tuple[Any, _Result]], recipes: list[Tasks], sources: list[Tasks], keep: bool
    ) -> tuple["DaskChunks", list[_Result]]:
        def noted(*arguments: Any) -> tuple:
            chunk, result = function(*arguments)
            return chunk, digest(chunk), result

        made = sources[0].apply(noted, *sources[1:])
        made = made.kept() if keep else made
        digests, results = zip(*made.each([_notes] * len(made.keys)).collect(), strict=True)
        checks = [partial(_unchanged, number, expected) for number, expected in enumerate(digests)]
        recipe = recipes[0].apply(noted, *recipes[1:]).each(checks)
        checked = made.each(checks)
        return cls(recipe, checked.kept() if keep else checked, [shape for shape, *_ in digests]), list(results)

    def kept_if_room(self) -> "DaskChunks":
        """These chunks, kept on the workers if they have memory to spare, so that no pass reads them again."""
        client = _client()
        workers = client.scheduler_info(n_workers=-1)["workers"].values() if hasattr(client, "scheduler_info") else ()
        if 8 * self.size > _MEMORY_SHARE * sum(worker["memory_limit"] or 0 for worker in workers):
            return self
        return DaskChunks(self._recipe, self._tasks.kept(), self._shapes)

    def map(self, function: Callable[..., _Result], run: Run, *others: Any) -> Iterator[_Result]:
        run.poll()
        return iter(self._tasks.apply(function, *(other._tasks for other in others)).collect())

    def reduce(
        self, function: Callable[..., _Result], combine: Callable[[_Result, _Result], _Result], run: Run, *others: Any
    ) -> _Result:
        run.poll()
        tasks = self._tasks.apply(function, *(other._tasks for other in others))
        while len(tasks.keys) > 1:
            tasks = tasks.merged(partial(_combined, combine), _FAN_IN)
        return tasks.collect()[0]

    def derive(
        self, function: Callable[..., tuple[np.ndarray, _Result]], run: Run, *others: Any
    ) -> tuple["DaskChunks", list[_Result]]:
        run.poll()
        sources = (self, *others)
        return self._made(function, [each._recipe for each in sources], [each._tasks for each in sources], True)

    def alike(self, values: Any) -> "DaskChunks":
        shapes = [(shape[0], *values.shape[1:]) for shape in self._shapes]
        if not isinstance(values, DaskChunks):
            tasks = Tasks.of_array(values, self.starts)
            return DaskChunks(tasks, tasks.kept(), shapes)
        if np.array_equal(values.starts, self.starts):
            return values
        recipe, tasks = (each.recut(values.starts, self.starts) for each in (values._recipe, values._tasks))
        return DaskChunks(recipe, tasks.kept(), shapes)

    def lazy(self, function: Callable[[Any], np.ndarray], dtype: Any, *tail: int) -> da.Array:
        """A Dask array with a chunk for each chunk. It needs nothing that a cluster holds, and so outlives one."""
        source, name = self._recipe.apply(lambda _, chunk: np.asarray(function(chunk), dtype)), _name()
        layer: dict[Any, Any] = {(name, number, *[0] * len(tail)): key for number, key in enumerate(source.keys)}
        sources: list[Any] = [source.carrier]
        graph = HighLevelGraph.from_collections(name, layer, dependencies=sources)
        chunks = (tuple(np.diff(self.starts).tolist()), *((length,) for length in tail))
        return da.Array(graph, name, chunks, meta=np.empty((0,) * len(chunks), dtype))

    def exported(self) -> da.Array:
        return self.lazy(np.asarray, np.int32)
