"""The parts of a soft pass that only rows with loads need. See `sums.LoadedCosts`.

`amounts` is (1 + loads) × rows: each row's weight and loads, for each unit of its mass. Counts and prices have a line
for each class and then one for each load.
"""

import numpy as np

from equiclust._jit import inner_kernel, lesser, uint64, vector_kernel
from equiclust.phases.dual.softmin import STRIP

_ZERO = np.float32(0.0)


@vector_kernel
def price_in(
    costs: np.ndarray,
    unit: float,
    amounts: np.ndarray,
    masses: np.ndarray,
    starts: np.ndarray,
    prices: np.ndarray,
    excess: np.ndarray,
) -> float:
    """Fill `excess` with how far each reduced cost lies above its row's least, for a unit of mass and in `unit`.

    Returns the sum of those least reduced costs.
    """
    k, n_classes = uint64(len(costs)), len(starts) - 1
    values, least = np.empty((k, STRIP)), np.empty(STRIP)
    total, scale = 0.0, 1 / unit
    for t in range(n_classes):
        for start in range(uint64(starts[t]), uint64(starts[t + 1]), uint64(STRIP)):
            length = min(uint64(STRIP), uint64(starts[t + 1]) - start)
            for i in range(length):
                least[i] = np.inf
            for j in range(k):
                price = prices[t, j] * scale
                for i in range(length):
                    values[j, i] = amounts[0, start + i] * (costs[j, start + i] + price)
                for load in range(1, len(amounts)):
                    price = prices[n_classes + load - 1, j] * scale
                    for i in range(length):
                        values[j, i] += amounts[uint64(load), start + i] * price
                for i in range(length):
                    least[i] = lesser(least[i], values[j, i])
            for j in range(k):
                for i in range(length):
                    excess[j, start + i] = min(values[j, i] - least[i], 1e20)
            for i in range(length):
                total += masses[start + i] * least[i]
    return total * unit


@inner_kernel
def _add_amounts(
    moved: np.ndarray, amounts: np.ndarray, start: int, length: int, t: int, j: int, counts: np.ndarray
) -> None:
    """Add to centre j's counts what a strip of class t's rows brings, if `moved` is the mass that each sends."""
    first_load = len(counts) - len(amounts)
    for a in range(len(amounts)):
        total = _ZERO
        for i in range(length):
            total += moved[i] * amounts[uint64(a), start + i]
        counts[first_load + a if a else t, j] += total


@vector_kernel
def add_moments(
    costs: np.ndarray,
    unit: float,
    amounts: np.ndarray,
    masses: np.ndarray,
    starts: np.ndarray,
    layout: np.ndarray,
    shares: np.ndarray,
    counts: np.ndarray,
    hessian: np.ndarray,
    spent: np.ndarray,
) -> float:
    """Add up `shares` of mass into the fields of `SoftSums`, and turn them into shares of weight. Returns the cost."""
    near, scratch = np.empty(len(costs), np.uint64), np.empty(STRIP, np.float32)
    total = 0.0
    for t in range(len(starts) - 1):
        for start in range(uint64(starts[t]), uint64(starts[t + 1]), uint64(STRIP)):
            length = min(uint64(STRIP), uint64(starts[t + 1]) - start)
            n_near = 0
            for j in range(uint64(len(costs))):
                mass = _ZERO
                for i in range(length):
                    scratch[i] = shares[j, start + i]
                    mass += scratch[i]
                if mass > 0:
                    _add_amounts(scratch, amounts, start, length, t, j, counts)
                    near[n_near] = j
                    n_near += 1
            for position in range(n_near):
                j = near[position]
                for other in near[position + 1 : n_near]:
                    overlap = _ZERO
                    for i in range(length):
                        scratch[i] = shares[j, start + i] * shares[other, start + i] / masses[start + i]
                        overlap += scratch[i]
                    for a in range(uint64(len(amounts) if overlap > 0 else 0)):
                        for b in range(a, uint64(len(amounts))):
                            product = _ZERO
                            for i in range(length):
                                product += scratch[i] * amounts[a, start + i] * amounts[b, start + i]
                            hessian[layout[t, a, b], j, other] += product
                cost = _ZERO
                for i in range(length):
                    shares[j, start + i] *= amounts[0, start + i]
                    cost += shares[j, start + i] * costs[j, start + i]
                spent[j] += unit * cost
                total += unit * float(cost)
    return total


@vector_kernel
def count_drift(
    shares: np.ndarray, amounts: np.ndarray, starts: np.ndarray, changes: np.ndarray, drift: np.ndarray
) -> None:
    """As `softmin.count_drift` at an ε of one unit, for `changes` in the costs."""
    weights, mean, moved = np.empty(STRIP, np.float32), np.empty(STRIP, np.float32), np.empty(STRIP, np.float32)
    for t in range(len(starts) - 1):
        for start in range(uint64(starts[t]), uint64(starts[t + 1]), uint64(STRIP)):
            length = min(uint64(STRIP), uint64(starts[t + 1]) - start)
            for i in range(length):
                weights[i], mean[i] = 1e-30, 0
            for j in range(uint64(len(shares))):
                for i in range(length):
                    weights[i] += shares[j, start + i]
                    mean[i] += shares[j, start + i] * changes[j, start + i]
            for j in range(uint64(len(shares))):
                for i in range(length):
                    share = shares[j, start + i]
                    undecided = share < np.float32(0.99999) * weights[i]
                    moved[i] = share * (mean[i] / weights[i] - changes[j, start + i]) if undecided else _ZERO
                _add_amounts(moved, amounts, start, length, t, j, drift)
