"""The semidefinite bound for any number of rows: the same program, compressed to cells of rows.

The k-means cost depends on a clustering's matrix Z only through its action on the features. Those lie in the span of
the cells' indicators and of the rows' offsets from their cells' means. On that small space Z keeps its limits on
eigenvalues, and its entries between cells are still not negative.
"""

import numpy as np

from equiclust.bounds.parameters import Admm
from equiclust.bounds.semidefinite.admm import SemidefiniteProgram
from equiclust.bounds.semidefinite.spectral import Spectrum


def compressed_program(
    weights: np.ndarray, offsets: np.ndarray, spectrum: Spectrum, k: int, cost: float, parameters: Admm
) -> SemidefiniteProgram:
    """From cells of positive weight, and each one's mean less `spectrum.mean`."""
    between = (offsets - np.average(offsets, axis=0, weights=weights)) * np.sqrt(weights)[:, None]
    scatter, axes = np.linalg.eigh((spectrum.axes * spectrum.scatter) @ spectrum.axes.T - between.T @ between)
    # Overstating the scatter within cells only lowers the bound.
    within = (axes * np.sqrt(np.maximum(scatter, 0) + 3 * spectrum.error)).T
    features, root = np.vstack([between, within]), np.r_[np.sqrt(weights / weights.sum()), np.zeros(len(within))]
    total = float(spectrum.scatter.sum()) - 3 * spectrum.error
    return SemidefiniteProgram(-features @ features.T, root, k, cost, parameters, constant=total)
