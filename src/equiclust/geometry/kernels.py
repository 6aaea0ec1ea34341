"""Squared Euclidean distances and sums over blocks of dense rows."""

import numpy as np

from equiclust._jit import inner_kernel, uint64, vector_kernel

_TILE, _GATHERED = 512, 128


@inner_kernel
def _tile_distances(
    columns: np.ndarray, first: int, length: int, centers: np.ndarray, out: np.ndarray, start: int
) -> None:
    """Squared distances from `length` columns, into `out` from `start` on. Differences stay accurate far from 0."""
    d, one, two, three = uint64(len(columns)), uint64(1), uint64(2), uint64(3)
    for j in range(uint64(len(centers))):
        for i in range(length):
            out[j, start + i] = 0
        for f in range(uint64(0), d - d % three, three):
            c0, c1, c2 = centers[j, f], centers[j, f + one], centers[j, f + two]
            for i in range(length):
                at = first + i
                a, b, c = columns[f, at] - c0, columns[f + one, at] - c1, columns[f + two, at] - c2
                out[j, start + i] += a * a + b * b + c * c
        for f in range(d - d % three, d):
            c0 = centers[j, f]
            for i in range(length):
                a = columns[f, first + i] - c0
                out[j, start + i] += a * a


@vector_kernel
def column_distances(columns: np.ndarray, centers: np.ndarray, out: np.ndarray) -> None:
    """out[j, i] = ‖columns[:, i] − centers[j]‖²."""
    m = uint64(columns.shape[1])
    for start in range(uint64(0), m, uint64(_TILE)):
        _tile_distances(columns, start, min(uint64(_TILE), m - start), centers, out, start)


@vector_kernel
def row_distances(points: np.ndarray, rows: np.ndarray, centers: np.ndarray, out: np.ndarray) -> None:
    """out[j, i] = ‖points[rows[i]] − centers[j]‖². A few rows at a time are turned into columns, inside the cache."""
    m, d = uint64(len(rows)), uint64(points.shape[1])
    # The padding keeps the columns from sharing cache sets.
    columns = np.empty((d, _GATHERED + 8))
    for start in range(uint64(0), m, uint64(_GATHERED)):
        length = min(uint64(_GATHERED), m - start)
        for f in range(d):
            for i in range(length):
                columns[f, i] = points[uint64(rows[start + i]), f]
        _tile_distances(columns, uint64(0), length, centers, out, start)


@vector_kernel
def move_to_means(
    columns: np.ndarray, shares: np.ndarray, local: np.ndarray, step: float, centers: np.ndarray, moved: np.ndarray
) -> None:
    """moved = centers + step × (each cluster's mean − local), where `local` holds the centres as `columns` see them."""
    d, m = uint64(columns.shape[0]), uint64(columns.shape[1])
    for j in range(uint64(len(centers))):
        mass = np.float32(0)
        for f in range(d):
            moved[j, f] = 0
        for start in range(uint64(0), m, uint64(_TILE)):
            length, part = min(uint64(_TILE), m - start), np.float32(0)
            for i in range(length):
                part += shares[j, start + i]
            mass += part
            # Neighbouring rows are stored together, so most of a cluster's tiles are empty.
            for f in range(d if part > 0 else uint64(0)):
                pull, middle = np.float32(0), local[j, f]
                for i in range(length):
                    pull += shares[j, start + i] * (columns[f, start + i] - middle)
                moved[j, f] += pull
        for f in range(d):
            moved[j, f] = centers[j, f] + step * moved[j, f] / (mass + 1e-30)


@vector_kernel
def own_squared_distances(points: np.ndarray, centers: np.ndarray, labels: np.ndarray, out: np.ndarray) -> None:
    for i in range(uint64(len(labels))):
        j, squared = uint64(labels[i]), 0.0
        for f in range(uint64(points.shape[1])):
            difference = points[i, f] - centers[j, f]
            squared += difference * difference
        out[i] = squared


@vector_kernel
def add_offsets(
    points: np.ndarray, centers: np.ndarray, labels: np.ndarray, weights: np.ndarray, out: np.ndarray
) -> None:
    """Add each row's weighted offset from its centre to that centre's sum."""
    for i in range(uint64(len(labels))):
        j, weight = uint64(labels[i]), weights[i]
        for f in range(uint64(points.shape[1])):
            out[j, f] += weight * (points[i, f] - centers[j, f])
