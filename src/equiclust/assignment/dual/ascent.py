"""The climb to the best prices: pass, judge, step, repeat.

With costs at hand the whole climb is one call, so threads hardly meet at the GIL. Otherwise the kernel returns each
time that it needs a pass, and carries on from its state.
"""

import numpy as np

from equiclust._jit import kernel_over, uint64
from equiclust.assignment.dual import newton, softmin
from equiclust.assignment.dual.newton import newton_step, review
from equiclust.assignment.dual.softmin import COST, SOFT, add_soft_sums, count_drift

# Rows of the multipliers and of the prices: the best point so far, and the next to try.
HERE, AHEAD, RADII, GRADIENT = range(4)
# Entries of the state. The first two are bᵀλ at those points.
VALUE, SLOPE, PASSES, BACKED, PROMISE, CONVERGED, STATE_SIZE = range(2, 9)
# The relative error of sums in float32.
_NOISE = 3e-7


@kernel_over(newton, softmin)
def climb(
    held: tuple,
    system: tuple,
    limits: tuple,
    multipliers: np.ndarray,
    prices: np.ndarray,
    state: np.ndarray,
    counts: np.ndarray,
    hessian: np.ndarray,
    sums: np.ndarray,
) -> bool:
    """Returns whether the climb has ended, with the sums then being those at HERE.

    Args:
        held: the arguments of `add_soft_sums`, with empty costs if the sums at AHEAD have been put in for this call.
            With old costs, the sums and shares are theirs, and the prices first move to counter the change.
        system: the rules' rows, norms and flat bounds.
        limits: the temperature, and the one before it; then steps, gain, skew, stray and lost as in `settle`.
    """
    costs, old_costs, unit, weights, starts, shares = held
    rows, norms, bounds = system
    smoothing, old_smoothing, steps, gain, skew, stray, lost = limits
    here, ahead, radii, gradient = multipliers[HERE], multipliers[AHEAD], multipliers[RADII], multipliers[GRADIENT]
    flat_counts, flat_prices = counts.reshape(-1), prices.reshape(2, -1)
    countering = len(old_costs) > 0
    while True:
        part, drift = 1.0, flat_counts[:0]
        if countering:
            drift = count_drift(shares, weights, starts, old_costs, costs, unit / old_smoothing).reshape(-1)
        else:
            if len(costs):
                counts.fill(0)
                hessian.fill(0)
                sums.fill(0)
                add_soft_sums(costs, unit, weights, starts, prices[AHEAD], smoothing, shares, counts, hessian, sums)
            value, end_slope = sums[SOFT] - state[AHEAD], 0.0
            if state[PASSES] and not state[BACKED]:
                state[SLOPE], end_slope = review(
                    rows, norms, bounds, here, ahead, gradient, flat_counts, smoothing, radii
                )
            risen, slope, noise = value - state[VALUE], state[SLOPE], _NOISE * (abs(state[VALUE]) + sums[COST])
            state[BACKED] = state[PASSES] > 0 and risen < -noise and slope > noise
            state[PASSES] += 1
            if state[BACKED]:
                # Back up to where the dual turned: between the top of a parabola and the kink of two lines.
                kink = (risen - end_slope) / (slope - end_slope) if end_slope < risen else 0.5
                part = min(max(min(kink, slope / (slope - risen)), 0.02), 0.6)
                state[SLOPE] *= part
            else:
                state[VALUE] = value
        if part < 1:
            for i in range(uint64(len(here))):
                ahead[i] = here[i] + part * (ahead[i] - here[i])
            for i in range(uint64(len(flat_counts))):
                flat_prices[AHEAD, i] = flat_prices[HERE, i] + part * (flat_prices[AHEAD, i] - flat_prices[HERE, i])
            state[AHEAD] = state[HERE] + part * (state[AHEAD] - state[HERE])
        else:
            for i in range(uint64(len(here))):
                here[i] = ahead[i]
            for i in range(uint64(len(flat_counts))):
                flat_prices[HERE, i] = flat_prices[AHEAD, i]
            state[HERE], heat = state[AHEAD], old_smoothing if countering else smoothing
            state[PROMISE], state[AHEAD], misplaced, worst = newton_step(
                rows,
                norms,
                bounds,
                here,
                flat_counts,
                drift,
                hessian,
                heat,
                sums[COST],
                radii,
                ahead,
                flat_prices[AHEAD],
                gradient,
            )
            state[CONVERGED] = state[PROMISE] <= gain and misplaced <= stray and worst <= skew
            if not countering and (state[CONVERGED] or state[PASSES] > steps or misplaced > lost):
                return True
        countering = False
        if not len(costs):
            return False
