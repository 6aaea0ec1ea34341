"""The paper's dimension reduction for k-means: the rows in their ⌈k/ε⌉ leading principal directions."""

import math
from dataclasses import dataclass

import numpy as np
from sklearn.utils.extmath import randomized_svd

from equiclust._parameters import Parameters, fraction
from equiclust._run import Run
from equiclust.coresets.sample import draw
from equiclust.data.rows import ArrayRows, Block, Rows

# Values that are centred at a time, which keeps the copies small.
_AT_ONCE = 2**18


@dataclass(frozen=True)
class Sketching(Parameters):
    """When a sketch pays, and when it is safe."""

    most_values: int = 2**27  # The sketch is held in memory.
    fewest_rows: int = 20_000  # With fewer rows, finding the directions takes longer than it saves.
    fewest_features: int = 128  # The same holds for fewer features.
    least_shrinkage: int = 4  # A sketch must be this many times narrower than the rows to pay.
    rows_per_direction: int = 30  # The directions come from a sample of this many rows for each.
    fewest_sampled: int = 2048  # That sample has at least this many rows.
    unusual_loss: float = 8.0  # A row is hidden if the projection takes this many times the usual amount off it.
    most_hidden: float = fraction(0.005)  # Hidden rows may lose at most this part of the cost.


def sketch_width(rows: Rows, k: int, epsilon: float, parameters: Sketching = Sketching()) -> int | None:
    """⌈k/ε⌉ where a sketch pays, which is for many dense rows in memory that are several times as wide."""
    if type(rows) is not ArrayRows or not isinstance(rows.points, np.ndarray) or k > epsilon * rows.width:
        return None
    width = math.ceil(k / epsilon - 1e-9)
    wide = rows.width >= max(parameters.least_shrinkage * width, parameters.fewest_features)
    fewest_rows = max(parameters.fewest_rows, 2 * parameters.rows_per_direction * width)
    return width if wide and fewest_rows <= len(rows) <= parameters.most_values / width else None


def sketched(
    rows: ArrayRows, k: int, width: int, seed: int, run: Run, parameters: Sketching = Sketching()
) -> ArrayRows | None:
    """The rows in `width` dimensions, or None if that would hide remote rows.

    The directions come from a sample, since centring all of X for the SVD would copy it.
    """
    rng, count = np.random.default_rng(seed), max(parameters.rows_per_direction * width, parameters.fewest_sampled)
    chosen = rng.integers(len(rows), size=count) if rows.weights is None else draw(rows.weights, count, rng)
    sample = rows.points[np.sort(chosen)]
    origin = sample.mean(axis=0, dtype=np.float64).astype(sample.dtype)
    sample -= origin
    sample /= max(sample.max(), -sample.min()) or 1.0
    directions = randomized_svd(sample, width, n_iter=2, flip_sign=False, random_state=seed)[2].T.copy()
    points, step = np.empty((len(rows), width), sample.dtype), max(_AT_ONCE // sample.shape[1], 1)
    lengths = np.empty(len(rows))

    def project(block: Block) -> None:
        for start in range(0, len(block), step):
            centred = block.points[start : start + step] - origin
            own = slice(block.start + start, block.start + start + len(centred))
            with np.errstate(all="ignore"):
                np.matmul(centred, directions, out=points[own])
                lengths[own] = np.einsum("ij,ij->i", centred, centred)

    list(rows.map(project, run))
    with np.errstate(all="ignore"):
        lost = np.maximum(lengths - np.einsum("ij,ij->i", points, points), 0)
        # k centres account for k directions at most, so the others are a measure of the cost.
        cost = np.average(lengths - np.einsum("ij,ij->i", points[:, :k], points[:, :k]), weights=rows.weights)
        # A few remote rows that the sample missed may deserve a centre, and the sketch would put them among the rest.
        usual = np.median(lost[chosen])
        hidden = np.average(np.where(lost > parameters.unusual_loss * usual, lost, 0), weights=rows.weights)
        sound = np.isfinite(lengths).all() and hidden <= parameters.most_hidden * cost
    return ArrayRows(points, rows.classes, rows.weights, rows.loads) if sound else None
