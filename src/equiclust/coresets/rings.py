"""The paper's rings, and one pass that thins any number of rows by sampling along them.

Rows of one class, nearest to one anchor and at about the same distance from it, can stand in for each other under any
centres and any constraint on counts.
"""

from functools import partial

import numpy as np

from equiclust._run import Run
from equiclust.coresets.parameters import DEFAULT_CELLS, CellParameters
from equiclust.coresets.sample import Sample, anchors_of, load_density
from equiclust.data.rows import ArrayRows, Block, Points, Rows
from equiclust.geometry.base import Centers, Space
from equiclust.phases.dual.costs import sort_by_key, two_least

# The last ring has all rows beyond 2¹⁴ times the first one's radius.
N_RINGS = 16
# Costs that are computed at once, which keeps them within the cache.
_AT_ONCE = 2**17
# A row with a load but no weight is drawn as if it had this weight, so that its load is not lost.
_TOKEN_WEIGHT = 1e-9


def nearest_anchor(space: Space, points: Points, anchors: Centers) -> tuple[np.ndarray, np.ndarray]:
    """Each row's nearest anchor, and its cost there."""
    n, step = points.shape[0], max(_AT_ONCE // len(anchors), 1)
    anchor, cost = np.empty(n, np.int64), np.empty(n)
    for start in range(0, n, step):
        rows = np.arange(start, min(start + step, n))
        found = two_least(space.costs(points, anchors, rows))
        anchor[start : start + step], cost[start : start + step] = found[:2]
    return anchor, cost


def ring_of(costs: np.ndarray, mean_cost: float, power: int, n_rings: int = N_RINGS) -> np.ndarray:
    """Ring 0 is the ball whose radius has the mean cost, and each further ring ends at twice the radius."""
    return np.clip((np.frexp(costs / (mean_cost or 1.0))[1] + power - 1) // power, 0, n_rings - 1)


def one_from_each(weights: np.ndarray, starts: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """One row from each run of rows, drawn by weight. The runs begin at `starts`."""
    running, totals = np.cumsum(weights), np.add.reduceat(weights, starts)
    ends = np.append(starts[1:], len(weights)) - 1
    drawn = np.searchsorted(running, running[ends] - totals * (1 - rng.random(len(starts))), "right")
    return np.clip(drawn, starts, ends)


def _whole_block(block: Block, merged: np.ndarray) -> Sample:
    """The block as a sample. Its rows of no weight are still in it."""
    weights, loads = block.full_weights, block.loads
    if loads is not None and block.weights is not None:
        weights = np.where((weights == 0) & loads.any(axis=1), _TOKEN_WEIGHT, weights)
    return Sample(block.points, block.start + np.arange(len(block)), merged.take(block.classes), weights, loads)


def everything(space: Space, rows: Rows, merged: np.ndarray, run: Run, step: int = 1) -> Sample:
    """Every `step`-th row that has weight or a load, as it is. `merged` maps the rows' classes to the sample's."""

    # The blocks of an array are copied when they are joined, so those that lose no row need no copy before that.
    plain = isinstance(rows, ArrayRows) and type(rows.points) is np.ndarray and rows.points.flags.c_contiguous

    def of_block(block: Block) -> Sample:
        whole = _whole_block(block, merged)
        if plain and step == 1 and whole.weights.all():
            return whole
        return whole.take(np.flatnonzero(whole.weights > 0)[::step])

    return rows.gather(of_block, partial(Sample.join, space.join), run)


def _in_order_of_loads(whole: Sample, rows: np.ndarray, pilot: Sample, bits: int) -> np.ndarray:
    """Some rows, sorted by their loads. Each load is ranked among a few quantiles of the pilot's."""
    if whole.loads is None or pilot.loads is None:
        return rows
    n_loads = min(whole.loads.shape[1], bits)
    levels, keys = 2 ** (bits // n_loads), np.zeros(len(rows), np.int32)
    edges = np.quantile(load_density(pilot.loads, pilot.weights), np.arange(1, levels) / levels, axis=0)
    density = load_density(whole.loads[rows, :n_loads], whole.weights[rows])
    for load in range(n_loads):
        keys = keys * levels + np.searchsorted(edges[:, load], density[:, load]).astype(np.int32)
    return rows[sort_by_key(keys, 2**bits)[0]]


def thin(
    space: Space,
    rows: Rows,
    merged: np.ndarray,
    weight: float,
    k: int,
    size: int,
    seed: int,
    run: Run,
    parameters: CellParameters = DEFAULT_CELLS,
) -> Sample:
    """About `size` rows for data of the given total weight. Half the draws follow weight, and half follow cost."""
    if len(rows) <= size:
        return everything(space, rows, merged, run)
    pilot = everything(space, rows, merged, run, max(len(rows) // parameters.pilot_rows, 1))
    anchors = anchors_of(space, pilot, min(k, parameters.most_anchors), np.random.default_rng(seed))
    mean_cost = float(np.average(nearest_anchor(space, pilot.points, anchors)[1], weights=pilot.weights)) or 1.0
    n_cells = N_RINGS * len(anchors)

    def of_block(block: Block) -> Sample:
        whole = _whole_block(block, merged)
        order = _in_order_of_loads(whole, np.flatnonzero(whole.weights > 0), pilot, parameters.load_bits)
        if not len(order):
            return whole.take(order)
        anchor, cost = nearest_anchor(space, block.points, anchors)
        keys = whole.classes * n_cells + ring_of(cost, mean_cost, space.power) * len(anchors) + anchor
        order = order[sort_by_key(keys[order].astype(np.int32), (int(merged.max()) + 1) * n_cells)[0]]
        weights = whole.weights[order]
        by_weight = weights * (size / weight / 2)
        by_cost = np.minimum(by_weight * cost[order] / mean_cost, 1)
        most_by_cost = parameters.cost_draws_factor * by_weight.sum() + parameters.spare_cost_draws
        by_cost *= min(1.0, most_by_cost / (by_cost.sum() + 1e-300))
        # A run of neighbours ends each time that their expected draws add up to one draw, and where the class changes.
        claims = np.floor(np.cumsum(np.minimum(by_weight + by_cost, 1)) - 1e-9) + whole.classes[order]
        starts = np.flatnonzero(np.r_[True, claims[1:] != claims[:-1]])
        drawn = one_from_each(weights, starts, np.random.default_rng([seed, block.start]))
        return whole.standing_for(order[drawn], order, starts)

    return rows.gather(of_block, partial(Sample.join, space.join), run)
