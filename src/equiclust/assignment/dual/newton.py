"""A damped, projected Newton step on the multipliers.

The Hessian A H Aᵀ, with one centres × centres block of H for each class, is never formed: conjugate gradients only
multiply by it, so the work grows with the classes and not with the square of the rules.
"""

import numpy as np

from equiclust._jit import inner_kernel, uint64

_MOST_PRODUCTS = 120


@inner_kernel
def _to_prices(rows: tuple, multipliers: np.ndarray, prices: np.ndarray) -> None:
    """prices = Aᵀ multipliers, both flat."""
    starts, classes, factors, per_size = rows
    k = uint64(len(multipliers) // len(per_size))
    for j in range(k):
        on_size = 0.0
        for r in range(uint64(len(per_size))):
            on_size += per_size[r] * multipliers[r * k + j]
        for at in range(j, uint64(len(prices)), k):
            prices[at] = on_size
    for r in range(uint64(len(per_size))):
        for entry in range(starts[r], starts[r + uint64(1)]):
            t, factor = uint64(classes[entry]), factors[entry]
            for j in range(k):
                prices[t * k + j] += factor * multipliers[r * k + j]


@inner_kernel
def _to_rows(rows: tuple, counts: np.ndarray, out: np.ndarray) -> None:
    """out = A counts, both flat."""
    starts, classes, factors, per_size = rows
    k = uint64(len(out) // len(per_size))
    for j in range(k):
        size = 0.0
        for at in range(j, uint64(len(counts)), k):
            size += counts[at]
        for r in range(uint64(len(per_size))):
            out[r * k + j] = per_size[r] * size
    for r in range(uint64(len(per_size))):
        for entry in range(starts[r], starts[r + uint64(1)]):
            t, factor = uint64(classes[entry]), factors[entry]
            for j in range(k):
                out[r * k + j] += factor * counts[t * k + j]


@inner_kernel
def _dot(a: np.ndarray, b: np.ndarray) -> float:
    total = 0.0
    for i in range(uint64(len(a))):
        total += a[i] * b[i]
    return total


@inner_kernel
def _multiply(system: tuple, vector: np.ndarray, out: np.ndarray) -> None:
    """out = (A H Aᵀ + damping) vector."""
    rows, first, second, stiffness, damping, prices, moved = system
    _to_prices(rows, vector, prices)
    for at in range(uint64(len(moved))):
        moved[at] = 0
    for pair in range(uint64(len(stiffness))):
        flow = stiffness[pair] * (prices[first[pair]] - prices[second[pair]])
        moved[first[pair]] += flow
        moved[second[pair]] -= flow
    _to_rows(rows, moved, out)
    for i in range(uint64(len(out))):
        out[i] += damping[i] * vector[i]


@inner_kernel
def _minimise(system: tuple, gradient: np.ndarray, low: np.ndarray, scaling: np.ndarray, step: np.ndarray) -> None:
    """Roughly minimise ½ xᵀMx − gradient·x over x ≥ low, into `step`.

    Conjugate gradients run on the variables off their bounds, and restart when that set changes (after Dostál's MPRGP).
    """
    n = uint64(len(step))
    residual, direction, product, trial = np.empty(n), np.empty(n), np.empty(n), np.empty(n)
    for i in range(n):
        residual[i], direction[i] = gradient[i], 0
    previous, goal = 0.0, -1.0
    for _ in range(_MOST_PRODUCTS):
        inside = leaving = 0.0
        for i in range(n):
            size = residual[i] * residual[i] * scaling[i]
            inside += size if step[i] > low[i] else 0.0
            leaving += size if step[i] <= low[i] and residual[i] > 0 else 0.0
        goal = 1e-4 * (inside + leaving) if goal < 0 else goal
        if inside + leaving <= goal:
            return
        release = leaving > inside
        carry = 0.0 if release or previous == 0 else inside / previous
        for i in range(n):
            moves = step[i] > low[i] or (release and residual[i] > 0)
            direction[i] = residual[i] * scaling[i] + carry * direction[i] if moves else 0.0
        previous = inside + leaving if release else inside
        _multiply(system, direction, product)
        curvature = _dot(direction, product)
        if curvature <= 0:
            return
        length = reach = _dot(direction, residual) / curvature
        for i in range(n):
            if step[i] + reach * direction[i] < low[i]:
                reach = (low[i] - step[i]) / direction[i]
        if reach < length:
            # The full step crosses bounds. Take its projection if that beats stopping at the first one.
            previous = 0.0
            for i in range(n):
                trial[i] = max(length * direction[i], low[i] - step[i])
            stopping = reach * (length - reach / 2) * curvature
            projected = np.empty(n)
            _multiply(system, trial, projected)
            if _dot(trial, residual) - _dot(trial, projected) / 2 > stopping:
                reach = 1.0
                for i in range(n):
                    direction[i], product[i] = trial[i], projected[i]
        for i in range(n):
            change = reach * direction[i]
            step[i] = low[i] if change < 0 and step[i] + change <= low[i] - 1e-12 * change else step[i] + change
            residual[i] -= reach * product[i]


@inner_kernel
def newton_step(
    rows: tuple,
    norms: np.ndarray,
    bounds: np.ndarray,
    multipliers: np.ndarray,
    counts: np.ndarray,
    drift: np.ndarray,
    hessian: np.ndarray,
    smoothing: float,
    cost: float,
    radii: np.ndarray,
    new_multipliers: np.ndarray,
    new_prices: np.ndarray,
    gradient: np.ndarray,
) -> tuple[float, float, float, float]:
    """Step towards the best multipliers, each moving a price by not much more than its radius.

    `drift`, unless it is empty, is an expected change in the counts, to be countered. `gradient` is filled
    for `review`. All matrices but `coupling` are flat.

    Returns:
        The rise in the dual that the step predicts; bᵀλ after it; and before it, the weight out of place
        in all and the worst such fraction of one cluster.
    """
    n, k = len(multipliers), hessian.shape[1]
    starts, classes, factors, per_size = rows

    # H as a list of the pairs of counts that trade rows: most pairs of centres share none.
    n_pairs = 0
    for t in range(len(hessian)):
        for j in range(k):
            for other in range(j + 1, k):
                n_pairs += hessian[t, j, other] > 0
    first, second, stiffness = np.empty(n_pairs, np.uint64), np.empty(n_pairs, np.uint64), np.empty(n_pairs)
    own, all_classes, weight = np.zeros(len(counts)), np.zeros(k), 0.0
    n_pairs = 0
    for t in range(len(hessian)):
        for j in range(k):
            weight += counts[t * k + j]
            for other in range(j + 1, k):
                if hessian[t, j, other] > 0:
                    value = hessian[t, j, other] / smoothing
                    first[n_pairs], second[n_pairs], stiffness[n_pairs] = t * k + j, t * k + other, value
                    own[t * k + j] += value
                    own[t * k + other] += value
                    n_pairs += 1
            all_classes[j] += own[t * k + j]

    low, damping, scaling, step = np.empty(n), np.zeros(n), np.zeros(n), np.zeros(n)
    _to_rows(rows, counts, gradient)
    misplaced = overpaid = 0.0
    for i in range(n):
        low[i] = -multipliers[i]
        gradient[i] = gradient[i] - bounds[i] if bounds[i] < np.inf else 0.0
        if multipliers[i] > 0 or gradient[i] > 0:
            damping[i] = abs(gradient[i]) / norms[i // k]
            misplaced += damping[i]
            overpaid -= multipliers[i] * gradient[i]
    # Multipliers on rules with room to spare count as misplaced weight too.
    worst = 0.1 * abs(overpaid) / (smoothing * weight + 0.01 * cost)
    for j in range(k):
        size = wrong = 0.0
        for t in range(len(hessian)):
            size += counts[t * k + j]
        for r in range(len(per_size)):
            wrong = max(wrong, damping[r * k + j])
        worst = max(worst, wrong / (size + 1e-3 * weight / k))
    # Damping by the gradient bounds the step where no row is near a tie, and fades as the prices settle.
    for r in range(len(per_size)):
        for j in range(k):
            i = r * k + j
            damping[i] = (damping[i] + 0.02 * misplaced / n + 1e-8 * weight) * norms[r] * norms[r] / radii[i]
            if len(drift):
                # Only the drift is countered, and by the smallest multipliers that can.
                gradient[i] = min(gradient[i], 0.0) if multipliers[i] == 0 else 0.0
                damping[i] = (1e-3 * all_classes[j] + 1e-6 * weight / smoothing) * norms[r] * norms[r]
            diagonal = per_size[r] * per_size[r] * all_classes[j]
            for entry in range(starts[r], starts[r + 1]):
                diagonal += factors[entry] * (factors[entry] + 2 * per_size[r]) * own[classes[entry] * k + j]
            scaling[i] = 1 / (max(diagonal, 0.0) + damping[i]) if bounds[i] < np.inf else 0.0
            low[i] = low[i] if bounds[i] < np.inf else 0.0

    if len(drift):
        _to_rows(rows, drift, new_multipliers)
        for i in range(n):
            gradient[i] += new_multipliers[i] if bounds[i] < np.inf else 0.0

    system = (rows, first, second, stiffness, damping, new_prices, np.empty(len(counts)))
    _minimise(system, gradient, low, scaling, step)
    _to_prices(rows, step, new_prices)
    curvature = offset = 0.0
    for pair in range(n_pairs):
        curvature += stiffness[pair] * (new_prices[first[pair]] - new_prices[second[pair]]) ** 2
    for i in range(n):
        new_multipliers[i] = max(multipliers[i] + step[i], 0.0)
        offset += new_multipliers[i] * bounds[i] if new_multipliers[i] > 0 else 0.0
    _to_prices(rows, new_multipliers, new_prices)
    return _dot(gradient, step) - curvature / 2, offset, misplaced, worst


@inner_kernel
def review(
    rows: tuple,
    norms: np.ndarray,
    bounds: np.ndarray,
    multipliers: np.ndarray,
    new_multipliers: np.ndarray,
    gradient: np.ndarray,
    new_counts: np.ndarray,
    smoothing: float,
    radii: np.ndarray,
) -> tuple[float, float]:
    """Widen the radii of multipliers that fell short, and narrow those that overshot. Returns the step's end slopes.

    A rare group's price at a remote centre must travel thousands of temperatures while others barely move, so one
    radius for all would crawl.
    """
    k, new_gradient = len(radii) // len(norms), np.empty(len(radii))
    _to_rows(rows, new_counts, new_gradient)
    before = after = 0.0
    for i in range(len(radii)):
        step = new_multipliers[i] - multipliers[i]
        if step == 0:
            continue
        slope, end_slope, move = gradient[i] * step, (new_gradient[i] - bounds[i]) * step, abs(step) * norms[i // k]
        if end_slope > 0.3 * slope and slope > 0 and move > 0.3 * radii[i]:
            radii[i] = min(radii[i] * 3.0, 1e12 * smoothing)
        elif end_slope < -0.5 * abs(slope) and move > 0.1 * radii[i]:
            radii[i] = max(min(radii[i], move) / 2.5, 2 * smoothing)
        before, after = before + slope, after + end_slope
    return before, after
