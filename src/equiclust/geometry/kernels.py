"""Squared Euclidean distances and sums over blocks of dense rows."""

import numpy as np

from equiclust._jit import inner_kernel, uint64, vector_kernel

# Rows whose columns are worked on together, and rows that are turned into columns together. Both fit the first cache.
_STRIP, _GATHERED = 512, 128


@inner_kernel
def _strip_distances(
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
    for start in range(uint64(0), m, uint64(_STRIP)):
        _strip_distances(columns, start, min(uint64(_STRIP), m - start), centers, out, start)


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
        _strip_distances(columns, uint64(0), length, centers, out, start)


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
        for start in range(uint64(0), m, uint64(_STRIP)):
            length, part = min(uint64(_STRIP), m - start), np.float32(0)
            for i in range(length):
                part += shares[j, start + i]
            mass += part
            # Neighbouring rows are stored together, so most of a cluster's strips are empty.
            for f in range(d if part > 0 else uint64(0)):
                pull, middle = np.float32(0), local[j, f]
                for i in range(length):
                    pull += shares[j, start + i] * (columns[f, start + i] - middle)
                moved[j, f] += pull
        for f in range(d):
            moved[j, f] = centers[j, f] + step * moved[j, f] / (mass + 1e-30)


@vector_kernel
def listed_distances(
    points: np.ndarray, centers: np.ndarray, rows: np.ndarray, labels: np.ndarray, out: np.ndarray
) -> None:
    """out[i] = ‖points[rows[i]] − centers[labels[i]]‖². With no `rows`, each point is taken once."""
    for i in range(uint64(len(labels))):
        row, j, squared = uint64(rows[i]) if len(rows) else i, uint64(labels[i]), 0.0
        for f in range(uint64(points.shape[1])):
            difference = points[row, f] - centers[j, f]
            squared += difference * difference
        out[i] = squared


@vector_kernel
def add_offsets(
    points: np.ndarray, centers: np.ndarray, rows: np.ndarray, labels: np.ndarray, weights: np.ndarray, out: np.ndarray
) -> None:
    """Add each listed row's weighted offset from its centre to that centre's sum. `rows` is as above."""
    for i in range(uint64(len(labels))):
        row, j, weight = uint64(rows[i]) if len(rows) else i, uint64(labels[i]), weights[i]
        for f in range(uint64(points.shape[1] if weight else 0)):
            out[j, f] += weight * (points[row, f] - centers[j, f])


@vector_kernel
def gather_centred(
    points: np.ndarray, rows: np.ndarray, origin: np.ndarray, scale: float, out: np.ndarray, norms: np.ndarray
) -> None:
    """out = (points[rows] − origin) × scale, with the squared norms before scaling."""
    for i in range(uint64(len(rows))):
        row, norm = uint64(rows[i]), 0.0
        for f in range(uint64(len(origin))):
            value = points[row, f] - origin[f]
            out[i, f] = value * scale
            norm += value * value
        norms[i] = norm


@vector_kernel
def add_norms(
    products: np.ndarray, factor: float, center_norms: np.ndarray, norms: np.ndarray, out: np.ndarray, start: int
) -> None:
    """Squared distances from centres × rows of `products`, into the columns of `out` from `start` on."""
    for j in range(uint64(len(products))):
        center_norm = center_norms[j]
        for i in range(uint64(len(norms))):
            out[j, uint64(start) + i] = max(factor * products[j, i] + center_norm + norms[i], 0.0)
