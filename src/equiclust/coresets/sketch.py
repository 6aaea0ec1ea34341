"""The paper's dimension reduction for k-means: the rows in their ⌈k/ε⌉ leading principal directions."""

import math

import numpy as np
from sklearn.utils.extmath import randomized_svd

from equiclust._run import Run
from equiclust.coresets.sample import draw
from equiclust.data.rows import ArrayRows, Block, Rows

# The sketch is held in memory, so it is at most this many values.
_LARGEST = 2**27
# A sketch pays from so many rows and features on, if it is this many times narrower.
_FEWEST_ROWS, _FEWEST_FEATURES, _LEAST_SHRINKAGE = 20_000, 128, 4
# A row is hidden if it loses this many times what is usual. Such rows may lose at most this fraction of the cost.
_UNUSUAL_LOSS, _MOST_HIDDEN = 8, 0.005
# Rows that the directions are taken from, for each direction and at least; and values centred at a time.
_ROWS_A_DIRECTION, _FEWEST_SAMPLED, _AT_ONCE = 30, 2048, 2**18


def sketch_width(rows: Rows, k: int, epsilon: float) -> int | None:
    """⌈k/ε⌉ where a sketch pays, which is for many dense rows in memory that are several times as wide."""
    if type(rows) is not ArrayRows or not isinstance(rows.points, np.ndarray) or k > epsilon * rows.width:
        return None
    width = math.ceil(k / epsilon - 1e-9)
    wide = rows.width >= max(_LEAST_SHRINKAGE * width, _FEWEST_FEATURES)
    return width if wide and max(_FEWEST_ROWS, 2 * _ROWS_A_DIRECTION * width) <= len(rows) <= _LARGEST / width else None


def sketched(rows: ArrayRows, k: int, width: int, seed: int, run: Run) -> ArrayRows | None:
    """The rows in `width` dimensions, or None if that would hide remote rows.

    The directions come from a sample, since centring all of X for the SVD would copy it.
    """
    rng, count = np.random.default_rng(seed), max(_ROWS_A_DIRECTION * width, _FEWEST_SAMPLED)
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
        hidden = np.average(np.where(lost > _UNUSUAL_LOSS * usual, lost, 0), weights=rows.weights)
        sound = np.isfinite(lengths).all() and hidden <= _MOST_HIDDEN * cost
    return ArrayRows(points, rows.classes, rows.weights, rows.loads) if sound else None
