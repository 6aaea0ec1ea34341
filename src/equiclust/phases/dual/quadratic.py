"""Kernels for the quadratic model of the dual, and for its maximum over multipliers between 0 and their caps.

The Hessian A H Aᵀ is never formed. Conjugate gradients only multiply by it, so the work grows with the classes and not
with the square of the rules. All vectors are flat: entry r × k + j is rule or line r at centre j.
"""

from typing import NamedTuple

import numpy as np

from equiclust._jit import brief_kernel, inner_kernel, uint64, vector_kernel

# A Newton step need not be exact. It takes at most this many products with the Hessian.
_MOST_PRODUCTS = 120
# Among many centres, that would take longer than the passes that it spares. The products then visit about this many
# exchanges in all, but are never fewer than the second number.
_MOST_VISITS, _FEWEST_PRODUCTS = 3_000_000, 30
# It ends sooner once the squared residual has fallen to this fraction of the first.
_RESIDUAL = 1e-4


class RuleMatrix(NamedTuple):
    """The rules' matrix A. Rule r has `factors[e]` on line `lines[e]`, for e from `starts[r]` to `starts[r + 1]`.

    It also has `per_size[r]` on the size, which is the sum of the first `n_classes` lines.
    """

    starts: np.ndarray
    lines: np.ndarray
    factors: np.ndarray
    per_size: np.ndarray
    n_classes: np.uint64


class DualRules(NamedTuple):
    """The rules as these kernels read them. `bounds`, `caps` and `norms` are those of `Rules`, and are flat.

    Attributes:
        squares: takes the diagonals of the Hessian's blocks to the diagonal of A H Aᵀ.
        blocks: each row names a block of the Hessian, a line of prices and a line of counts.
    """

    matrix: RuleMatrix
    squares: RuleMatrix
    blocks: np.ndarray
    bounds: np.ndarray
    caps: np.ndarray
    norms: np.ndarray


class _Curvature(NamedTuple):
    """The matrix A H Aᵀ + damping, with H as `_list_exchanges` gives it. `prices` and `moved` are scratch space."""

    matrix: RuleMatrix
    n_exchanges: int
    places: np.ndarray
    rates: np.ndarray
    damping: np.ndarray
    prices: np.ndarray
    moved: np.ndarray


@inner_kernel
def _to_prices(matrix: RuleMatrix, multipliers: np.ndarray, prices: np.ndarray) -> None:
    """prices = Aᵀ multipliers."""
    starts, lines, factors, per_size, n_classes = matrix
    n_rules = uint64(len(per_size))
    k = uint64(len(multipliers)) // n_rules
    for j in range(k):
        on_size = 0.0
        for r in range(n_rules):
            on_size += per_size[r] * multipliers[r * k + j]
        for at in range(j, uint64(len(prices)), k):
            prices[at] = on_size if at < n_classes * k else 0.0
    for r in range(n_rules):
        for entry in range(starts[r], starts[r + uint64(1)]):
            line, factor = lines[entry], factors[entry]
            for j in range(k):
                prices[line * k + j] += factor * multipliers[r * k + j]


@inner_kernel
def _to_rules(matrix: RuleMatrix, counts: np.ndarray, out: np.ndarray) -> None:
    """out = A counts."""
    starts, lines, factors, per_size, n_classes = matrix
    n_rules = uint64(len(per_size))
    k = uint64(len(out)) // n_rules
    for j in range(k):
        size = 0.0
        for at in range(j, n_classes * k, k):
            size += counts[at]
        for r in range(n_rules):
            out[r * k + j] = per_size[r] * size
    for r in range(n_rules):
        for entry in range(starts[r], starts[r + uint64(1)]):
            line, factor = lines[entry], factors[entry]
            for j in range(k):
                out[r * k + j] += factor * counts[line * k + j]


@brief_kernel
def measure(
    rules: DualRules,
    multipliers: np.ndarray,
    counts: np.ndarray,
    least_size: float,
    gradient: np.ndarray,
    each: np.ndarray,
) -> tuple[float, float, float]:
    """Fill the `gradient` and `each` of `newton.Residuals`. Returns its `total` and `relative`, and λ·gradient.

    A soft rule may be exceeded once its multiplier is at the cap, and then adds to none of those.
    """
    bounds, caps, norms = rules.bounds, rules.caps, rules.norms
    _to_rules(rules.matrix, counts, gradient)
    k, n_classes = uint64(len(gradient) // len(rules.matrix.per_size)), rules.matrix.n_classes
    total = relative = slack = 0.0
    for j in range(k):
        size = least_size
        for at in range(j, n_classes * k, k):
            size += counts[at]
        for i in range(j, uint64(len(gradient)), k):
            gradient[i] = gradient[i] - bounds[i] if bounds[i] < np.inf else 0.0
            unsettled = multipliers[i] < caps[i] if gradient[i] > 0 else multipliers[i] > 0
            each[i] = abs(gradient[i]) / norms[i] if unsettled else 0.0
            total += each[i]
            relative = max(relative, each[i] / size)
            slack += multipliers[i] * gradient[i] if unsettled else 0.0
    return total, relative, slack


@inner_kernel
def _dot(a: np.ndarray, b: np.ndarray) -> float:
    total = 0.0
    for i in range(uint64(len(a))):
        total += a[i] * b[i]
    return total


@inner_kernel
def _list_exchanges(
    hessian: np.ndarray, blocks: np.ndarray, smoothing: float, places: np.ndarray, rates: np.ndarray, own: np.ndarray
) -> int:
    """H as a list, since most pairs of centres share no rows. Returns its length.

    In exchange e, the difference between the prices at places[e, 0] and places[e, 1] moves `rates[e]` times as much
    from the count at places[e, 2] to that at places[e, 3]. `own` is filled with the diagonal of each block.
    """
    k, n = hessian.shape[1], 0
    for at in range(uint64(len(own))):
        own[at] = 0
    for row in range(len(blocks)):
        block, priced, counted = blocks[row, 0], blocks[row, 1] * k, blocks[row, 2] * k
        for j in range(k):
            for other in range(j + 1, k):
                if hessian[uint64(block), uint64(j), uint64(other)] != 0:
                    rates[n] = hessian[block, j, other] / smoothing
                    places[n, 0], places[n, 1] = priced + j, priced + other
                    places[n, 2], places[n, 3] = counted + j, counted + other
                    if priced <= counted:
                        own[block * k + j] += rates[n]
                        own[block * k + other] += rates[n]
                    n += 1
    return n


@inner_kernel
def _multiply(model: _Curvature, vector: np.ndarray, out: np.ndarray) -> None:
    """out = (A H Aᵀ + damping) vector."""
    matrix, n_exchanges, places, rates, damping, prices, moved = model
    _to_prices(matrix, vector, prices)
    for at in range(uint64(len(moved))):
        moved[at] = 0
    for e in range(uint64(n_exchanges)):
        flow = rates[e] * (prices[places[e, 0]] - prices[places[e, 1]])
        moved[places[e, 2]] += flow
        moved[places[e, 3]] -= flow
    _to_rules(matrix, moved, out)
    for i in range(uint64(len(out))):
        out[i] += damping[i] * vector[i]


@inner_kernel
def _pulled_inside(value: float, low: float, high: float, slope: float) -> bool:
    """Whether a variable lies on a bound, and its slope points away from that."""
    return (value <= low and slope > 0) or (value >= high and slope < 0)


@inner_kernel
def _conjugate_gradients(
    model: _Curvature, residual: np.ndarray, low: np.ndarray, high: np.ndarray, scaling: np.ndarray, step: np.ndarray
) -> None:
    """Roughly maximise residual·x − ½ xᵀMx over low ≤ x ≤ high, into `step`. `scaling` is the preconditioner.

    Conjugate gradients run on the variables off their bounds, and restart when that set changes (after Dostál's MPRGP).
    """
    n = uint64(len(step))
    direction, product = np.empty(len(step)), np.empty(len(step))
    trial, projected = np.empty(len(step)), np.empty(len(step))
    for i in range(n):
        step[i], direction[i] = 0, 0
    previous, goal = 0.0, -1.0
    for _ in range(min(max(_MOST_VISITS // (model.n_exchanges + 1), _FEWEST_PRODUCTS), _MOST_PRODUCTS)):
        inside = leaving = 0.0
        for i in range(n):
            size = residual[i] * residual[i] * scaling[i]
            inside += size if low[i] < step[i] < high[i] else 0.0
            leaving += size if _pulled_inside(step[i], low[i], high[i], residual[i]) else 0.0
        goal = _RESIDUAL * (inside + leaving) if goal < 0 else goal
        if inside + leaving <= goal:
            return
        release = leaving > inside
        carry = 0.0 if release or previous == 0 else inside / previous
        for i in range(n):
            moves = low[i] < step[i] < high[i] or (release and _pulled_inside(step[i], low[i], high[i], residual[i]))
            direction[i] = residual[i] * scaling[i] + carry * direction[i] if moves else 0.0
        previous = inside + leaving if release else inside
        _multiply(model, direction, product)
        curvature = _dot(direction, product)
        if curvature <= 0:
            return
        length = taken = _dot(direction, residual) / curvature
        for i in range(n):
            if step[i] + taken * direction[i] < low[i]:
                taken = (low[i] - step[i]) / direction[i]
            elif step[i] + taken * direction[i] > high[i]:
                taken = (high[i] - step[i]) / direction[i]
        if taken < length:
            # The full step crosses bounds. Take its projection if that beats stopping at the first one.
            previous = 0.0
            for i in range(n):
                trial[i] = min(max(length * direction[i], low[i] - step[i]), high[i] - step[i])
            _multiply(model, trial, projected)
            if _dot(trial, residual) - _dot(trial, projected) / 2 > taken * (length - taken / 2) * curvature:
                taken = 1.0
                for i in range(n):
                    direction[i], product[i] = trial[i], projected[i]
        for i in range(n):
            change = taken * direction[i]
            step[i] += change
            # A variable that reaches its bound up to rounding must lie exactly on it.
            if change < 0 and step[i] <= low[i] - 1e-12 * change:
                step[i] = low[i]
            elif change > 0 and step[i] >= high[i] - 1e-12 * change:
                step[i] = high[i]
            residual[i] -= taken * product[i]


@vector_kernel
def maximise(
    rules: DualRules,
    hessian: np.ndarray,
    smoothing: float,
    damping: np.ndarray,
    gradient: np.ndarray,
    drift: np.ndarray,
    multipliers: np.ndarray,
    new_multipliers: np.ndarray,
    prices: np.ndarray,
    places: np.ndarray,
) -> tuple[float, float]:
    """Step to the top of the damped model, into `new_multipliers` and their `prices`. Rules with no bound stay at 0.

    Args:
        drift: an expected change in the counts, which adds to the gradient. It may be empty.
        places: room for the exchanges.

    Returns:
        The increase that the undamped model predicts if there is no drift, and the new bᵀλ.
    """
    matrix, squares, blocks, bounds, caps, _ = rules
    n, rates, own = uint64(len(multipliers)), np.empty(len(places)), np.empty(len(hessian) * hessian.shape[1])
    residual, scaling, step = np.empty(len(bounds)), np.empty(len(bounds)), np.empty(len(bounds))
    n_exchanges = _list_exchanges(hessian, blocks, smoothing, places, rates, own)
    low, high = np.empty(len(bounds)), np.empty(len(bounds))
    model = _Curvature(matrix, n_exchanges, places, rates, damping, prices, np.empty(len(prices)))
    _to_rules(squares, own, scaling)
    if len(drift):
        _to_rules(matrix, drift, residual)
    for i in range(n):
        residual[i] = gradient[i] + residual[i] if len(drift) else gradient[i]
        scaling[i] = 1 / (max(scaling[i], 0.0) + damping[i]) if bounds[i] < np.inf and caps[i] > 0 else 0.0
        low[i], high[i] = -multipliers[i], caps[i] - multipliers[i]
    _conjugate_gradients(model, residual, low, high, scaling, step)
    increase = offset = 0.0
    for i in range(n):
        # The residual is the gradient less (H + damping) × step.
        increase += step[i] * (gradient[i] + residual[i] + damping[i] * step[i]) / 2
        new_multipliers[i] = caps[i] if step[i] >= high[i] else min(max(multipliers[i] + step[i], 0.0), caps[i])
        offset += new_multipliers[i] * bounds[i] if new_multipliers[i] > 0 else 0.0
    _to_prices(matrix, new_multipliers, prices)
    return increase, offset
