"""One pass over a stream by merge and reduce (the paper's "Streaming Universal Coreset").

Rows wait in level 0 until it is full. It is then merged with the occupied levels below the first empty one, and reduced
into that one, as a binary counter carries. Level 0 fills by rows and never by batches, so how the stream is cut into
batches does not matter.
"""

import math
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from equiclust._arguments import seed_from
from equiclust._run import Run, running
from equiclust.constraints.groups import ClassTable, renumber
from equiclust.coresets.api import weigh
from equiclust.coresets.classes import united
from equiclust.coresets.coreset import Coreset, Origin
from equiclust.coresets.distortion import Distortion
from equiclust.coresets.geometry import Geometry, feature_names, require_same_features
from equiclust.coresets.sample import Sample
from equiclust.coresets.summarise import Summary, Target, reduced
from equiclust.data.chunks import is_dask
from equiclust.data.rows import Block, take_points
from equiclust.data.together import read_together
from equiclust.model.problem import Problem
from equiclust.storage import archive
from equiclust.storage.pickling import PickledAsSaved

# Tiny batches are joined once there are this many.
_MOST_WAITING = 256
# The buffer's size takes sparse rows and objects to be this wide. Their real width would depend on the batch.
_USUAL_WIDTH = 16
# Metrics that would take their scale from whichever batch came first, and the option that fixes it.
_SCALED = {"seuclidean": "V", "mahalanobis": "VI"}


def level_error(epsilon: float, level: int) -> float:
    """The paper's ρ, with b = 1: the product of 1 + ρ over all levels from 1 is at most 1 + ε for any ε ≤ 1."""
    return epsilon / (level + 1) ** 2


@dataclass(frozen=True, eq=False)
class _State:
    """`waiting` is level 0, and `levels` are the others from 1 up. A batch that fails leaves the old state."""

    origin: Origin
    waiting: tuple[Summary, ...] = ()
    levels: tuple[Summary | None, ...] = ()

    def below(self, level: int) -> Summary:
        """The waiting rows and the first so many `levels`, as one."""
        return Summary.joined(replace(self, levels=self.levels[:level]).held)

    @property
    def held(self) -> list[Summary]:
        """In the order of the stream."""
        return [*filter(None, self.levels[::-1]), *self.waiting]

    def with_classes(self, table: ClassTable, classes: np.ndarray) -> "_State":
        def renumbered(part: Summary) -> Summary:
            return part.changed(classes=classes[part.sample.classes])

        levels = tuple(level and renumbered(level) for level in self.levels)
        return _State(replace(self.origin, table=table), tuple(map(renumbered, self.waiting)), levels)


class StreamingCoreset(PickledAsSaved):
    """A coreset of rows that arrive in batches, in one pass and in memory that grows with the log of their number.

    The arguments are those of `build_coreset`, apart from `error`, which needs more than one pass. The result depends
    on the rows, their order and the seed, but not on how they were cut into batches, nor on checkpoints or summaries on
    the way.

    Attributes:
        metadata_: what was passed to `save`, on a checkpoint that was loaded.

    Examples:
        >>> import equiclust as eq
        >>> import numpy as np
        >>> stream = eq.StreamingCoreset(3, size=100, random_state=0)
        >>> for batch in np.random.default_rng(0).normal(size=(4, 500, 2)):
        ...     _ = stream.partial_fit(batch)
        >>> stream.coreset().n_rows
        2000
    """

    def __init__(
        self,
        n_clusters: int,
        *,
        size: int | None = None,
        epsilon: float | None = None,
        objective: str = "means",
        metric: Any = "euclidean",
        metric_params: dict[str, Any] | None = None,
        random_state: Any = None,
    ) -> None:
        self._target, geometry = Target.of(n_clusters, size, epsilon), Geometry.of(objective, metric, metric_params)
        if metric == "precomputed":
            raise ValueError("A stream cannot use metric='precomputed': its batches hold no distances to each other.")
        if isinstance(metric, str) and metric in _SCALED and _SCALED[metric] not in geometry.options:
            raise ValueError(
                f"A stream cannot take the scale of {metric!r} from rows that it has not seen. "
                f"Pass it as metric_params={{{_SCALED[metric]!r}: ...}}."
            )
        self._seed = seed_from(random_state)
        self._state = _State(Origin(geometry, ClassTable((), np.zeros((0, 0), np.int32)), 0, None))
        self.metadata_: dict[str, Any] | None = None

    @property
    def n_rows(self) -> int:
        """The number of rows seen. After a checkpoint is loaded, the stream goes on from this row."""
        return self._state.origin.n_rows

    @property
    def _origin(self) -> Origin:
        return self._state.origin

    def __repr__(self) -> str:
        return f"StreamingCoreset({self.n_rows:,} rows seen, {sum(map(len, self._state.held)):,} held)"

    def partial_fit(self, X: Any, *, sensitive_features: Any = None, sample_weight: Any = None) -> Self:
        """Take in a batch, which may bring new groups. If this raises or is interrupted, nothing has changed."""
        shape = getattr(X, "shape", None) or (len(X) if hasattr(X, "__len__") else None,)
        if isinstance(shape[0], int) and shape[0] == 0:
            return self
        with running(1) as run:
            self._state = self._with_batch(X, sensitive_features, sample_weight, run)
        return self

    def _with_batch(self, X: Any, sensitive_features: Any, sample_weight: Any, run: Run) -> _State:
        state, seen = self._state, self.n_rows
        X, sensitive_features, sample_weight = read_together(X, sensitive_features, sample_weight, ordered=False)
        space, points = state.origin.geometry.read(X)
        weightless = _all_zero(sample_weight, points.shape[0])
        problem = Problem.of(
            space,
            points,
            (),
            1,
            sensitive_features=sensitive_features,
            sample_weight=None if weightless else sample_weight,
        )
        census, names = problem.request.census, state.origin.feature_names or feature_names(X)
        if held := state.held:
            shape = held[0].sample.points.shape[1:]
            require_same_features(points.shape[1:], feature_names(X), shape, names, "X", "the stream")

        table, classes = united([state.origin.table, census.table] if seen else [census.table])
        if table.names != state.origin.table.names or not np.array_equal(table.codes, state.origin.table.codes):
            state = state.with_classes(table, classes[0])

        def of_block(block: Block) -> Sample:
            if space.finite:  # a row that the metric refuses must not get in, or it would spoil a later batch
                space.costs(block.points, np.zeros(1, np.int64))
            kept = np.flatnonzero(block.full_weights)
            weights = weigh(block.full_weights[kept], census.unit)
            return Sample(
                take_points(block.points, kept), seen + block.start + kept, classes[-1][block.classes[kept]], weights
            )

        if not weightless:
            self._target.rows(table.n_classes)  # This raises if `size` is too small for the new classes.
            for sample in problem.rows.map(of_block, run):
                state = self._added(state, sample)
        return replace(state, origin=replace(state.origin, n_rows=seen + len(problem.rows), feature_names=names))

    def _capacity(self, sample: Sample) -> int:
        """The rows that fill level 0 (the paper's T)."""
        target, dense = self._target, isinstance(sample.points, np.ndarray) and sample.points.ndim == 2
        width = sample.points.shape[1] if dense else _USUAL_WIDTH
        if target.epsilon is not None:
            return math.ceil(min(target.n_clusters**2 / max(target.epsilon, 1e-6) ** 3, 2.0**62))
        level_rows = target.parameters.sizes.level_factor * target.rows(1)
        return target.parameters.cells.cut_at_once(level_rows // 2, width)

    def _added(self, state: _State, sample: Sample) -> _State:
        capacity, start = self._capacity(sample), 0
        while start < len(sample):
            room = max(capacity - sum(map(len, state.waiting)), 1)
            stop = min(start + room, len(sample))
            taken = sample if stop - start == len(sample) else sample.take(np.arange(start, stop))
            waiting, start = (*state.waiting, Summary(taken)), start + room
            state = replace(state, waiting=waiting if len(waiting) < _MOST_WAITING else (Summary.joined(waiting),))
            if len(taken) == room:
                state = self._carried(state)
        return state

    def _carried(self, state: _State) -> _State:
        empty = (*state.levels, None).index(None)
        full = state.below(empty)
        target, n = self._target, int(full.sample.indices[-1]) + 1
        if target.epsilon is None:
            n_classes = len(renumber(full.sample.classes)[0])
            target = replace(target, size=target.parameters.sizes.level_factor * target.rows(n_classes))
        else:
            target = replace(target, epsilon=level_error(target.epsilon, empty + 1))
        level = self._reduced(full, target, n)
        return _State(state.origin, (), (*[None] * empty, level, *state.levels[empty + 1 :]))

    def _reduced(self, summary: Summary, target: Target, n: int) -> Summary:
        """Each reduction has a seed of its own, so no generator's state has to be kept."""
        is_final = target is self._target
        seed = int(np.random.default_rng([self._seed, n, is_final]).integers(2**31))
        with running(1) as run:
            return reduced(self._state.origin.geometry, summary, target, seed, run, n)

    def coreset(self) -> Coreset:
        """The coreset of all rows so far, whose `indices` are positions in the stream. The stream can go on."""
        if not self._state.held:
            raise ValueError("The stream has no rows of positive weight yet. Call partial_fit first.")
        found, target = self._state.below(len(self._state.levels)), self._target
        if target.epsilon is None:
            found = self._reduced(found, target, self.n_rows)
        return Coreset(found.sample, self._state.origin, target.n_clusters, target.epsilon, found.distortion)

    def save(self, path: archive.FilePath, metadata: dict[str, Any] | None = None) -> None:
        """Write a checkpoint for `load`, with any JSON `metadata` of yours."""
        archive.write(path, "stream", self._stored(), metadata)

    def _stored(self) -> dict[str, Any]:
        state, target = self._state, self._target
        levels = [Summary.joined(state.waiting) if state.waiting else None, *state.levels]
        return state.origin.state() | {
            "n_clusters": target.n_clusters,
            "size": target.size,
            "epsilon": target.epsilon,
            "seed": self._seed,
            "levels": [level and level.sample.state() for level in levels],
            "distortions": [level.distortion.bound if level else 0.0 for level in levels],
            "moves": [level and level.distortion.state() for level in levels],
        }

    @classmethod
    def _restored(cls, stored: dict[str, Any], metric: Any) -> "StreamingCoreset":
        origin = Origin.restored(stored, metric)
        stream = cls(stored["n_clusters"], size=stored["size"], epsilon=stored["epsilon"])
        # Older files lack the moves. The oldest lack the distortions too, which is known only for the waiting rows.
        n_levels = len(stored["levels"])
        bounds = stored.get("distortions", [0.0, *[None] * (n_levels - 1)])
        moves = stored.get("moves", [None] * n_levels)
        if not n_levels == len(bounds) == len(moves):
            raise ValueError("its levels and their distortions differ in number")

        def level_of(state: dict[str, Any], bound: object, own_moves: dict[str, Any] | None) -> Summary:
            sample = Sample.restored(state, origin.table.n_classes)
            return Summary(sample, Distortion.restored(bound, own_moves, sample.points))

        waiting, *levels = (
            level_of(*each) if each[0] else None for each in zip(stored["levels"], bounds, moves, strict=True)
        )
        stream._seed = int(stored["seed"])
        stream._state = _State(origin, (waiting,) if waiting else (), tuple(levels))
        return stream


def _all_zero(sample_weight: Any, n_rows: int) -> bool:
    """A data set that weighs nothing is an error, but a batch that weighs nothing is not."""
    if sample_weight is None or is_dask(sample_weight):
        return False
    weights = np.asarray(sample_weight)
    return weights.shape in ((), (n_rows,)) and weights.dtype.kind in "biuf" and not weights.any()
