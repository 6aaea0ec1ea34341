"""What one cluster can gain at one centre, when each row has a worth and the cluster pays for the rules it breaks.

Rows are in order of class. `rules` holds the left-hand sides as CSR (offsets, classes, coefficients). With a margin
r = cost − worth + price, a row adds min(r, 0); the smoothed form lets it join in part while |r| < `width` / 2.
"""

import numpy as np

from equiclust._jit import kernel, uint64, vector_kernel

_SWEEPS, _STEPS = 4, 24


@vector_kernel
def _joined(
    costs: np.ndarray, worth: np.ndarray, weights: np.ndarray, first: int, last: int, price: float, width: float
) -> tuple[float, float]:
    """The weight that joins, and that of the rows which join in part."""
    mass, partial, middle, slope = 0.0, 0.0, 0.5 - price / width, 1 / width
    for i in range(uint64(first), uint64(last)):
        raw = middle - (costs[i] - worth[i]) * slope
        part = min(max(raw, 0.0), 1.0)
        mass += weights[i] * part
        partial += weights[i] if raw == part else 0.0
    return mass, partial


@vector_kernel
def _gain(
    costs: np.ndarray, worth: np.ndarray, weights: np.ndarray, first: int, last: int, price: float, width: float
) -> tuple[float, float, float]:
    """Σ weight × min(margin, 0), its smoothed form, and the weight that joins."""
    hard, soft, mass, slope = 0.0, 0.0, 0.0, 1 / width
    for i in range(uint64(first), uint64(last)):
        margin = costs[i] - worth[i] + price
        part = min(max(0.5 - margin * slope, 0.0), 1.0)
        hard += weights[i] * min(margin, 0.0)
        soft += weights[i] * part * (margin + 0.5 * width * (part - 1))
        mass += weights[i] * part
    return hard, soft, mass


@kernel
def price_centers(
    costs: np.ndarray,
    worth: np.ndarray,
    weights: np.ndarray,
    starts: np.ndarray,
    rules: tuple[np.ndarray, np.ndarray, np.ndarray],
    bounds: np.ndarray,
    multipliers: np.ndarray,
    width: float,
    ceiling: float,
    keep: int,
    reach: float,
    rounding: float,
    proven: np.ndarray,
    smooth: np.ndarray,
) -> None:
    """For each centre (a row of `costs` and of `multipliers`), a proven and a smoothed value of its best cluster.

    Any multipliers give a proof, so they are improved, one at a time, only where the value matters: below `ceiling`,
    and within `reach` of the `keep` lowest so far. `rounding` is the relative error allowed for in the sums.
    """
    offsets, classes, terms = rules
    n_classes = len(starts) - 1
    prices, masses, lowest = np.empty(n_classes), np.empty(n_classes), np.empty(keep)
    for place in range(keep):
        lowest[place] = np.inf
    highest, total = 0, 0.0
    for weight in weights:
        total += weight
    for center in range(len(costs)):
        row, own = costs[center], multipliers[center]
        limit = min(ceiling, lowest[highest] + reach)
        proven[center], soft = -np.inf, -np.inf
        for sweep in range(_SWEEPS + 1):
            for t in range(n_classes):
                prices[t] = 0.0
            paid, size = 0.0, 0.0
            for r in range(len(bounds)):
                if own[r] > 0:
                    paid += own[r] * bounds[r]
                    size += own[r] * (abs(bounds[r]) + total)
                    for at in range(offsets[r], offsets[r + 1]):
                        prices[classes[at]] += own[r] * terms[at]
            hard, soft = 0.0, -paid
            for t in range(n_classes):
                exact, smoothed, masses[t] = _gain(row, worth, weights, starts[t], starts[t + 1], prices[t], width)
                hard += exact
                soft += smoothed
            proven[center] = max(proven[center], hard - paid - rounding * (size - hard))
            if sweep == _SWEEPS or soft >= limit:
                break
            changed = False
            for r in range(len(bounds)):
                if bounds[r] == np.inf:
                    continue
                excess, scale = -bounds[r], 0.0
                for at in range(offsets[r], offsets[r + 1]):
                    excess += terms[at] * masses[classes[at]]
                    scale += abs(terms[at]) * masses[classes[at]]
                tolerance = 1e-3 * scale + 1e-12 * total
                if excess <= tolerance and (own[r] == 0 or excess >= -tolerance):
                    continue
                # The excess falls as the multiplier rises: Newton steps, kept inside a bracket.
                changed, shift, low, high, stride = True, 0.0, -np.inf, np.inf, 2 * width
                for step in range(_STEPS):
                    excess, curvature = -bounds[r], 0.0
                    for at in range(offsets[r], offsets[r + 1]):
                        t, term = classes[at], terms[at]
                        price = prices[t] + shift * term
                        masses[t], partial = _joined(row, worth, weights, starts[t], starts[t + 1], price, width)
                        excess += term * masses[t]
                        curvature += term * term * partial / width
                    if abs(excess) <= tolerance or (excess < 0 and shift == -own[r]) or step == _STEPS - 1:
                        break
                    low, high = (shift, high) if excess > 0 else (low, shift)
                    move = excess / curvature if curvature > 0 else excess * np.inf
                    if abs(move) > stride:
                        move, stride = (stride if excess > 0 else -stride), 3 * stride
                    shift = max(shift + move if low < shift + move < high else (low + high) / 2, -own[r])
                own[r] += shift
                for at in range(offsets[r], offsets[r + 1]):
                    prices[classes[at]] += shift * terms[at]
            if not changed:
                break
        smooth[center] = soft
        if soft < lowest[highest]:
            lowest[highest] = soft
            for place in range(keep):
                if lowest[place] > lowest[highest]:
                    highest = place


@vector_kernel
def add_members(
    costs: np.ndarray,
    worth: np.ndarray,
    starts: np.ndarray,
    prices: np.ndarray,
    width: float,
    centers: np.ndarray,
    amounts: np.ndarray,
    members: np.ndarray,
) -> None:
    """Add `amounts` × how far each row joins each of `centers`: to a row of `members` each, or to its only row."""
    slope = 1 / width
    for place in range(len(centers)):
        row, into, amount = costs[centers[place]], members[min(place, len(members) - 1)], amounts[place]
        for t in range(len(starts) - 1):
            middle = 0.5 - prices[place, t] * slope
            for i in range(uint64(starts[t]), uint64(starts[t + 1])):
                into[i] += amount * min(max(middle - (row[i] - worth[i]) * slope, 0.0), 1.0)


@vector_kernel
def ball_costs(
    columns: np.ndarray, middles: np.ndarray, squared_radii: np.ndarray, power: int, out: np.ndarray
) -> None:
    """Balls × rows of costs whose sum over a cluster is at most its true cost, if its best centre lies in the ball."""
    n = uint64(columns.shape[1])
    for ball in range(len(middles)):
        row, squared = out[ball], squared_radii[ball]
        for start in range(uint64(0), n, uint64(1024)):
            stop = min(start + uint64(1024), n)
            for i in range(start, stop):
                row[i] = -squared
            for axis in range(len(columns)):
                column, middle = columns[axis], middles[ball, axis]
                for i in range(start, stop):
                    row[i] += (column[i] - middle) ** 2
        if power == 1:
            for i in range(n):
                root = np.sqrt(max(row[i] if row[i] > 1e-12 * squared else row[i] + squared, 0.0))
                row[i] = root if row[i] > 1e-12 * squared else -root
