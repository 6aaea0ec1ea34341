"""Choosing one row of each cell so that the errors of neighbouring cells cancel (error diffusion).

Under any counts, a row's squared cost is its squared norm plus a function that is linear within each cluster. A summary
therefore errs little wherever it keeps the first and second moments of a run of neighbouring cells.
"""

import numpy as np

from equiclust._jit import kernel, uint64
from equiclust.coresets.partition import CellPartition, Located
from equiclust.coresets.sample import Sample


@kernel
def _add_moments(coordinates: np.ndarray, weights: np.ndarray, cells: np.ndarray, moments: np.ndarray) -> None:
    """Add to each cell's line the weighted sum of each coordinate, and after those that of the squared norm."""
    n_axes = coordinates.shape[1]
    for i in range(uint64(len(cells))):
        cell, weight, squared = uint64(cells[i]), weights[i], 0.0
        for axis in range(uint64(n_axes)):
            value = coordinates[i, axis]
            moments[cell, axis] += weight * value
            squared += value * value
        moments[cell, n_axes] += weight * squared


@kernel
def _choose(
    columns: np.ndarray,
    limits: np.ndarray,
    weights: np.ndarray,
    moments: np.ndarray,
    middle: np.ndarray,
    drift_weight: float,
    drift: np.ndarray,
    chosen: np.ndarray,
) -> None:
    """For each cell, whose rows lie between two `limits`, the row that leaves the least running error.

    `drift` is the running error in the first moment, and `excess` that in the squared norms. The cost at a centre c is
    then off by excess − 2 c · drift. A row is judged by the mean square of that, over centres around `middle`.
    """
    n_axes, excess = len(columns), 0.0
    for cell in range(len(weights)):
        weight, least = weights[cell], np.inf
        excess -= moments[cell, n_axes]
        for axis in range(n_axes):
            drift[axis] -= moments[cell, axis]
        for i in range(limits[cell], limits[cell + 1]):
            at_middle, squared_drift = excess, 0.0
            for axis in range(n_axes):
                value = weight * columns[axis, i]
                at_middle += value * columns[axis, i] - 2 * middle[axis] * (drift[axis] + value)
                squared_drift += (drift[axis] + value) ** 2
            error = at_middle**2 + drift_weight * squared_drift
            if error < least:
                least, chosen[cell] = error, i
        for axis in range(n_axes):
            value = weight * columns[axis, chosen[cell]]
            drift[axis] += value
            excess += value * columns[axis, chosen[cell]]


def cell_moments(rows: Located, n_cells: int) -> tuple[np.ndarray, np.ndarray]:
    """What these rows add to each cell's weight, and to its sums of coordinates and of squared norms."""
    coordinates, weights = rows.coordinates(), rows.weights.astype(np.float64)
    moments = np.zeros((n_cells, coordinates.shape[1] + 1))
    _add_moments(coordinates, weights, rows.cells, moments)
    return np.bincount(rows.cells, weights, n_cells), moments


def balanced_sample(partition: CellPartition, weights: np.ndarray, moments: np.ndarray) -> Sample:
    """One row of each cell with the cell's weight, from the `cell_moments` of all rows."""
    cells = partition.cells
    assert cells.columns is not None
    n_axes = len(cells.columns)
    # Medians, so that a remote row does not set the scale for all the others.
    means = moments[weights > 0, :-1] / weights[weights > 0, None]
    middle = np.median(means, axis=0)
    variance = float(np.median(np.square(means - middle).mean(axis=1)))
    chosen, limits = cells.starts.copy(), np.append(cells.starts, len(cells.order))
    drift_weight = partition.parameters.first_moment_weight * variance
    _choose(cells.columns, limits, weights, moments, middle, drift_weight, np.zeros(n_axes), chosen)
    return cells.unordered.take(cells.order[chosen], weights)
