"""The pricing problem: the least reduced cost of any cluster at one centre that meets the rules.

Rows are in order of class. Multipliers on the rules give each class a price, and a row's *margin* is its cost, less its
own price, plus its class's. The rows of negative margin join. Any multipliers prove a bound on the reduced cost, and a
trust-region Newton method finds good ones. For that method a row joins in part while |margin| < `smoothing` / 2.
"""

from typing import NamedTuple

import numpy as np

from equiclust._jit import inner_kernel, uint64, vector_kernel

# Kernels are compiled with these numbers, so they are constants and not parameters.
_MOST_STEPS = 12  # Newton steps at one smoothing. Three is usual.
_SMOOTHING_FACTOR = 8.0  # Where those steps are not enough, the smoothing is widened and narrowed by this factor.
_MOST_SWEEPS = 20  # Sweeps of coordinate ascent on the quadratic model.
_LEAST_SWEEP_GAIN = 0.01  # They end once a sweep adds less than this part of their gain.
_FIRST_RADIUS = 4.0  # The first trust radius, in smoothings.
_POOR_STEP = 0.25  # The radius shrinks if less than this part of the predicted increase came true,
_GOOD_STEP = 0.75  # and grows if more than this part did,
_RADIUS_FACTOR = 3.0  # by this factor. This is the textbook rule.
# The lines of `by_class`: the price; the weight that joins; how fast that falls with the price; and what the model
# expects to join.
_PRICE, _JOINED, _SLOPE, _EXPECTED = range(4)
CLASS_LINES = 4
# Rows whose coordinates stay in the cache while several balls are measured.
_CACHED_ROWS = 2048
# With a fixed number of axes a distance stays in registers, which is twice as fast.
N_AXES = 8


class PricedRows(NamedTuple):
    """Each row's price and weight, where each class starts, and the smoothing."""

    prices: np.ndarray
    weights: np.ndarray
    starts: np.ndarray
    smoothing: float


class RuleTerms(NamedTuple):
    """The rules' left-hand sides as a CSR matrix over the classes, and the greatest multiplier that each may have."""

    offsets: np.ndarray
    classes: np.ndarray
    coefficients: np.ndarray
    caps: np.ndarray


class CenterLines(NamedTuple):
    """A line for each centre: its rows' costs, its rules' bounds, its opening cost and its rules' multipliers."""

    costs: np.ndarray
    bounds: np.ndarray
    opening: np.ndarray
    multipliers: np.ndarray


class _Center(NamedTuple):
    """One centre's lines."""

    costs: np.ndarray
    bounds: np.ndarray
    multipliers: np.ndarray


class Tolerances(NamedTuple):
    """An increase that is not worth any step, a larger one that is not worth a last step, and the error of a sum."""

    any_step: float
    last_step: float
    rounding: float


class Scratch(NamedTuple):
    """Room for `CLASS_LINES` × classes at the present multipliers and at a trial, and for the trial's multipliers."""

    by_class: np.ndarray
    trial_by_class: np.ndarray
    trial: np.ndarray


@inner_kernel
def _evaluate(
    center: _Center, rows: PricedRows, rules: RuleTerms, multipliers: np.ndarray, rounding: float, by_class: np.ndarray
) -> tuple[float, float]:
    """The proven and the smoothed reduced cost at these multipliers. It fills `by_class`."""
    row_prices, weights, starts, smoothing = rows.prices, rows.weights, rows.starts, rows.smoothing
    offsets, classes, coefficients = rules.offsets, rules.classes, rules.coefficients
    costs, bounds = center.costs, center.bounds
    for t in range(len(starts) - 1):
        by_class[_PRICE, t] = 0.0
    paid, paid_size, multiplier_sum = 0.0, 0.0, 0.0
    for rule in range(len(bounds)):
        if multipliers[rule] > 0:
            paid += multipliers[rule] * bounds[rule]
            paid_size += multipliers[rule] * abs(bounds[rule])
            multiplier_sum += multipliers[rule]
            for at in range(offsets[rule], offsets[rule + 1]):
                by_class[_PRICE, classes[at]] += multipliers[rule] * coefficients[at]

    plain, smoothed, total = 0.0, 0.0, 0.0
    for t in range(len(starts) - 1):
        price, joined, undecided = by_class[_PRICE, t], 0.0, 0.0
        for i in range(uint64(starts[t]), uint64(starts[t + 1])):
            margin = costs[i] - row_prices[i] + price
            unclipped = 0.5 - margin / smoothing
            share = min(max(unclipped, 0.0), 1.0)
            plain += weights[i] * min(margin, 0.0)
            smoothed += weights[i] * share * (margin + 0.5 * smoothing * (share - 1))
            joined += weights[i] * share
            undecided += weights[i] if share == unclipped else 0.0
            total += weights[i]
        by_class[_JOINED, t] = joined
        by_class[_SLOPE, t] = undecided / smoothing
    allowance = rounding * (paid_size + multiplier_sum * total - plain)
    return plain - paid - allowance, smoothed - paid


@inner_kernel
def _model_step(center: _Center, rules: RuleTerms, radius: float, by_class: np.ndarray, trial: np.ndarray) -> float:
    """Set `trial` to the best multipliers within `radius` on the quadratic model, and return the predicted increase."""
    offsets, classes, coefficients = rules.offsets, rules.classes, rules.coefficients
    bounds, multipliers = center.bounds, center.multipliers
    for t in range(by_class.shape[1]):
        by_class[_EXPECTED, t] = by_class[_JOINED, t]
    for rule in range(len(bounds)):
        trial[rule] = multipliers[rule]
    predicted = 0.0
    for _ in range(_MOST_SWEEPS):
        gain = 0.0
        for rule in range(len(bounds)):
            if bounds[rule] == np.inf:
                continue
            excess, curvature = -bounds[rule], 0.0
            for at in range(offsets[rule], offsets[rule + 1]):
                excess += coefficients[at] * by_class[_EXPECTED, classes[at]]
                curvature += coefficients[at] ** 2 * by_class[_SLOPE, classes[at]]
            lowest, highest = max(multipliers[rule] - radius, 0.0), min(multipliers[rule] + radius, rules.caps[rule])
            newton = excess / curvature if curvature > 0 else np.sign(excess) * 2 * radius
            reached = min(max(trial[rule] + newton, lowest), highest)
            move, trial[rule] = reached - trial[rule], reached
            if move != 0:
                gain += move * (excess - 0.5 * curvature * move)
                for at in range(offsets[rule], offsets[rule + 1]):
                    by_class[_EXPECTED, classes[at]] -= move * coefficients[at] * by_class[_SLOPE, classes[at]]
        predicted += gain
        if gain <= _LEAST_SWEEP_GAIN * predicted:
            break
    return predicted


@inner_kernel
def _newton(
    center: _Center, rows: PricedRows, rules: RuleTerms, enough: float, tolerances: Tolerances, scratch: Scratch
) -> tuple[float, float, bool]:
    """Improve the multipliers. Returns both reduced costs, and whether the smoothed one is `enough` or at its top."""
    multipliers, rounding = center.multipliers, tolerances.rounding
    by_class, trial_by_class, trial = scratch.by_class, scratch.trial_by_class, scratch.trial
    proven, smoothed = _evaluate(center, rows, rules, multipliers, rounding, by_class)
    radius = _FIRST_RADIUS * rows.smoothing
    for _ in range(_MOST_STEPS):
        predicted = _model_step(center, rules, radius, by_class, trial) if smoothed < enough else 0.0
        length = 0.0
        for rule in range(len(trial)):
            length = max(length, abs(trial[rule] - multipliers[rule]))
        # A step that the radius cut short says little about how much more there is to gain.
        if predicted <= tolerances.any_step or (predicted <= tolerances.last_step and length < radius / 2):
            return proven, smoothed, True
        trial_proven, trial_smoothed = _evaluate(center, rows, rules, trial, rounding, trial_by_class)
        proven, increase = max(proven, trial_proven), trial_smoothed - smoothed
        if increase > 0:
            smoothed = trial_smoothed
            by_class, trial_by_class = trial_by_class, by_class
            for rule in range(len(trial)):
                multipliers[rule] = trial[rule]
        if increase < _POOR_STEP * predicted:
            radius = length / _RADIUS_FACTOR
        elif increase > _GOOD_STEP * predicted:
            radius = max(radius, length * _RADIUS_FACTOR)
    return proven, smoothed, False


@inner_kernel
def _price_center(
    center: _Center, rows: PricedRows, rules: RuleTerms, enough: float, tolerances: Tolerances, scratch: Scratch
) -> tuple[float, float]:
    """One centre's proven and smoothed reduced cost.

    Among few rows, as around a remote one, the smoothed function is all kinks and Newton's method stalls. The smoothing
    is then widened to the size of the multipliers, and narrowed again step by step.
    """
    proven, smoothed, done = _newton(center, rows, rules, enough, tolerances, scratch)
    if done:
        return proven, smoothed
    n_wider = 1
    for multiplier in center.multipliers:
        while rows.smoothing * _SMOOTHING_FACTOR**n_wider < multiplier:
            n_wider += 1
    for level in range(n_wider, -1, -1):
        widened = PricedRows(rows.prices, rows.weights, rows.starts, rows.smoothing * _SMOOTHING_FACTOR**level)
        also_proven, smoothed, _ = _newton(center, widened, rules, enough, tolerances, scratch)
        proven = max(proven, also_proven)
    return proven, smoothed


@vector_kernel
def price_centers(
    centers: CenterLines,
    rows: PricedRows,
    rules: RuleTerms,
    ceiling: float,
    lowest: np.ndarray,
    window: float,
    tolerances: Tolerances,
    scratch: Scratch,
    found: np.ndarray,
) -> None:
    """Set `found` (2 × centres) to each centre's proven and smoothed reduced cost, and improve its multipliers.

    A reduced cost is made tight only where it matters: below `ceiling`, and within `window` of the few lowest so far.
    `lowest` is room for those few, ascending. It starts as infinities.
    """
    for at in range(len(centers.costs)):
        center, opening = _Center(centers.costs[at], centers.bounds[at], centers.multipliers[at]), centers.opening[at]
        enough = min(ceiling, lowest[-1] + window) - opening
        proven, smoothed = _price_center(center, rows, rules, enough, tolerances, scratch)
        smoothed += opening
        found[0, at] = proven + opening * (1 - tolerances.rounding)
        found[1, at] = smoothed
        for place in range(len(lowest)):
            if smoothed < lowest[place]:
                lowest[place], smoothed = smoothed, lowest[place]


@vector_kernel
def add_members(
    costs: np.ndarray,
    rows: PricedRows,
    prices: np.ndarray,
    centers: np.ndarray,
    amounts: np.ndarray,
    members: np.ndarray,
) -> None:
    """Add `amounts` × how far each row joins each of `centers`: to a line of `members` each, or to its only line."""
    row_prices, starts, smoothing = rows.prices, rows.starts, rows.smoothing
    for place in range(len(centers)):
        own, into, amount = costs[centers[place]], members[min(place, len(members) - 1)], amounts[place]
        for t in range(len(starts) - 1):
            price = prices[place, t]
            for i in range(uint64(starts[t]), uint64(starts[t + 1])):
                into[i] += amount * min(max(0.5 - (own[i] - row_prices[i] + price) / smoothing, 0.0), 1.0)


@vector_kernel
def ball_costs(
    columns: np.ndarray, middles: np.ndarray, squared_radii: np.ndarray, power: int, out: np.ndarray
) -> None:
    """Balls × rows of costs whose sum over a cluster is at most its true cost, if its best centre lies in the ball.

    `columns` and `middles` have `N_AXES` axes, of which the unused ones are 0.
    """
    n = uint64(columns.shape[1])
    for start in range(uint64(0), n, uint64(_CACHED_ROWS)):
        stop = min(start + uint64(_CACHED_ROWS), n)
        for ball in range(len(middles)):
            costs, squared_radius = out[ball], squared_radii[ball]
            for i in range(start, stop):
                squared = 0.0
                for axis in range(N_AXES):
                    squared += (columns[axis, i] - middles[ball, axis]) ** 2
                costs[i] = squared - squared_radius
            if power == 1:
                # A row that rounding could have moved out of the ball counts as inside it.
                for i in range(start, stop):
                    outside = costs[i] > 1e-12 * squared_radius
                    root = np.sqrt(max(costs[i] if outside else costs[i] + squared_radius, 0.0))
                    costs[i] = root if outside else -root
