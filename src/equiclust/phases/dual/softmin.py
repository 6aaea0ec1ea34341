"""The pass behind the prices: every row spreads over the centres by a soft minimum of cost + price."""

import numpy as np

from equiclust._jit import inner_kernel, lesser, uint64, vector_kernel

# Rows that are worked on together, so that their terms stay in the first-level cache.
STRIP = 128
# A centre this many times ε above a row's best gets none of it.
_CUT = np.float32(13.0)
_ZERO, _ONE = np.float32(0.0), np.float32(1.0)
_LOG2_E, _LN_2 = np.float32(1.4426950408889634), np.float32(0.6931471805599453)
# Taylor series of 2**x about 0, and of atanh.
_EXP = tuple(np.float32(0.6931471805599453**n / f) for n, f in enumerate((1, 1, 2, 6, 24, 120)))
_ATANH = tuple(np.float32(2 / n) for n in (1, 3, 5, 7, 9))

SOFT, HARD, COST, MARGIN, FOLDED, N_SCALARS = range(6)


@inner_kernel
def _exp_minus(x: np.float32) -> np.float32:
    """exp(-x) for 0 ≤ x ≤ 80, in steps that vectorise, which the C library's exp does not."""
    power = -x * _LOG2_E
    whole = np.rint(power)
    f = power - whole
    series = _EXP[0] + f * (_EXP[1] + f * (_EXP[2] + f * (_EXP[3] + f * (_EXP[4] + f * _EXP[5]))))
    return series * np.int32((np.int32(whole) + np.int32(127)) << np.int32(23)).view(np.float32)


@inner_kernel
def _log(x: np.float32) -> np.float32:
    """log(x) for x ≥ 1, likewise."""
    bits = np.float32(x).view(np.int32)
    mantissa = np.int32((bits & np.int32(0x7FFFFF)) | np.int32(0x3F800000)).view(np.float32)
    z = (mantissa - _ONE) / (mantissa + _ONE)
    y = z * z
    series = z * (_ATANH[0] + y * (_ATANH[1] + y * (_ATANH[2] + y * (_ATANH[3] + y * _ATANH[4]))))
    return np.float32(np.int32((bits >> np.int32(23)) - np.int32(127))) * _LN_2 + series


@inner_kernel
def _middling(prices: np.ndarray, t: int) -> float:
    """A price for class t's others to count from, so that a remote cluster's does not use up all their digits."""
    k, anchor, least_spread = prices.shape[1], 0.0, np.inf
    for j in range(0, k, k // 5 + 1):
        distance = 0.0
        for other in range(k):
            distance += abs(prices[t, other] - prices[t, j])
        if distance < least_spread:
            anchor, least_spread = prices[t, j], distance
    return anchor


@vector_kernel
def add_soft_sums(
    values: np.ndarray,
    costs: np.ndarray,
    unit: float,
    weights: np.ndarray,
    starts: np.ndarray,
    prices: np.ndarray,
    smoothing: float,
    shares: np.ndarray,
    counts: np.ndarray,
    hessian: np.ndarray,
    spent: np.ndarray,
    scalars: np.ndarray,
) -> None:
    """Add one block's part of the smoothed dual and its derivatives.

    Args:
        values: what the prices are added to: the costs, or the costs with some other prices already in them.
        costs: centres × rows in float32, as multiples of `unit`. Class t is rows `starts[t]` to `starts[t + 1]`.
        shares: filled with the weight that each centre gets of each row, unless it is empty.
        counts, hessian, spent, scalars: the fields of `SoftSums`. An empty `hessian` is left out.
    """
    k = uint64(costs.shape[0])
    sharpness = np.float32(min(unit / smoothing, 1e30))
    cut = _CUT / sharpness
    best, second = np.empty(STRIP, np.float32), np.empty(STRIP, np.float32)
    spread, scale = np.empty(STRIP, np.float32), np.empty(STRIP, np.float32)
    soft = np.empty((k, STRIP), np.float32)
    near, price = np.empty(k, np.uint64), np.empty(k, np.float32)
    for t in range(len(starts) - 1):
        if starts[t] == starts[t + 1]:
            continue
        anchor = _middling(prices, t)
        for j in range(k):
            price[j] = min(max((prices[t, j] - anchor) / unit, -1e30), 1e30)
        for start in range(uint64(starts[t]), uint64(starts[t + 1]), uint64(STRIP)):
            length = min(uint64(STRIP), uint64(starts[t + 1]) - start)
            for i in range(length):
                best[i], second[i], spread[i] = np.inf, np.inf, 0
            for j in range(k):
                p = price[j]
                for i in range(length):
                    value = values[j, start + i] + p
                    second[i] = lesser(second[i], max(best[i], value))
                    best[i] = lesser(best[i], value)

            # Neighbouring rows are near few centres, and the others are skipped.
            n_near = uint64(0)
            for j in range(k):
                p, reached = price[j], False
                for i in range(length):
                    reached |= values[j, start + i] <= best[i] + np.float32(1e-6) * (abs(best[i]) + abs(p)) - p + cut
                if reached:
                    for i in range(length):
                        above = max(values[j, start + i] + p - best[i], _ZERO) * sharpness
                        term = _exp_minus(min(above, _CUT)) if above < _CUT else _ZERO
                        soft[n_near, i] = term
                        spread[i] += term
                    near[n_near] = j
                    n_near += uint64(1)
                elif len(shares):
                    for i in range(length):
                        shares[j, start + i] = 0

            mass, least, entropy, margin = _ZERO, _ZERO, _ZERO, _ZERO
            for i in range(length):
                weight, all_terms = weights[start + i], max(spread[i], _ONE)
                mass += weight
                least += weight * best[i]
                entropy += weight * _log(all_terms)
                margin += weight * min(second[i] - best[i], np.float32(1e6))
                spread[i] = _ONE / all_terms
            scalars[HARD] += unit * least + anchor * mass
            scalars[SOFT] += unit * least + anchor * mass - smoothing * entropy
            scalars[MARGIN] += unit * margin

            for a in range(n_near):
                j, count, cost = near[a], _ZERO, _ZERO
                for i in range(length):
                    share = soft[a, i] * spread[i] * weights[start + i]
                    count += share
                    cost += share * costs[j, start + i]
                    scale[i] = share
                counts[t, j] += count
                spent[j] += unit * cost
                scalars[COST] += unit * cost
                if len(shares):
                    for i in range(length):
                        shares[j, start + i] = scale[i]
                for b in range(a + uint64(1), n_near if len(hessian) else a):
                    both = _ZERO
                    for i in range(length):
                        both += scale[i] * spread[i] * soft[b, i]
                    hessian[t, j, near[b]] += both


@vector_kernel
def count_drift(
    shares: np.ndarray,
    weights: np.ndarray,
    starts: np.ndarray,
    costs: np.ndarray,
    new_costs: np.ndarray,
    sharpness: float,
    drift: np.ndarray,
) -> None:
    """Fill `drift` (classes × centres) with how the counts change with the costs, to first order, if prices stay."""
    mean = np.empty(len(weights), np.float32)
    for i in range(uint64(len(weights))):
        mean[i] = 0
    for j in range(uint64(len(shares))):
        for i in range(uint64(len(weights))):
            mean[i] += shares[j, i] * (new_costs[j, i] - costs[j, i])
    for i in range(uint64(len(weights))):
        mean[i] /= weights[i]
    for j in range(uint64(len(shares))):
        for t in range(len(starts) - 1):
            change = _ZERO
            for i in range(uint64(starts[t]), uint64(starts[t + 1])):
                undecided = shares[j, i] < np.float32(0.99999) * weights[i]
                change += shares[j, i] * (mean[i] - (new_costs[j, i] - costs[j, i])) if undecided else _ZERO
            drift[t, j] = change * sharpness
