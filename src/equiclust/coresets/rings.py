"""The paper's rings, and one pass that thins any number of rows by sampling along them.

Rows of one class, nearest to one anchor and at about the same distance from it, can stand in for each other under any
centres and any constraint on counts.
"""

from functools import partial

import numpy as np

from equiclust._run import Run
from equiclust.assignment.dual.costs import sort_by_key, two_best
from equiclust.coresets.sample import Sample, anchors_of, take_points
from equiclust.data.rows import Block, Points, Rows
from equiclust.geometry.base import Centers, Space

N_RINGS = 16
_PILOT = 2048
_MOST_ANCHORS = 32


def nearest_anchor(space: Space, points: Points, anchors: Centers) -> tuple[np.ndarray, np.ndarray]:
    """Each row's nearest anchor, and its cost there."""
    n, step = points.shape[0], max(2**17 // len(anchors), 1)
    anchor, cost, no_prices = np.empty(n, np.int64), np.empty(n), np.zeros((1, len(anchors)))
    for start in range(0, n, step):
        rows = np.arange(start, min(start + step, n))
        found = two_best(space.costs(points, anchors, rows), np.array([0, len(rows)]), no_prices)
        anchor[start : start + step], cost[start : start + step] = found[:2]
    return anchor, cost


def ring_of(costs: np.ndarray, mean_cost: float, power: int, n_rings: int = N_RINGS) -> np.ndarray:
    """Ring 0 is the ball whose radius has the mean cost, and each further ring ends at twice the radius."""
    return np.clip((np.frexp(costs / (mean_cost or 1.0))[1] + power - 1) // power, 0, n_rings - 1)


def one_from_each(weights: np.ndarray, starts: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """From each run of rows, one drawn by weight, and the run's weight. Whole weights stay whole, and none is lost."""
    running, totals = np.cumsum(weights), np.add.reduceat(weights, starts)
    ends = np.append(starts[1:], len(weights)) - 1
    drawn = np.searchsorted(running, running[ends] - totals * (1 - rng.random(len(starts))), "right")
    return np.clip(drawn, starts, ends), totals


def _of_block(block: Block, merged: np.ndarray, rows: np.ndarray, weights: np.ndarray) -> Sample:
    return Sample(take_points(block.points, rows), block.start + rows, merged[block.classes[rows]], weights)


def everything(space: Space, rows: Rows, merged: np.ndarray, run: Run, step: int = 1) -> Sample:
    """Every `step`-th row of positive weight, with its own weight. `merged` maps the rows' classes to the sample's."""

    def of_block(block: Block) -> Sample:
        kept = (
            np.flatnonzero(block.full_weights)[::step] if block.weights is not None else np.arange(0, len(block), step)
        )
        return _of_block(block, merged, kept, np.ones(len(kept)) if block.weights is None else block.weights[kept])

    return rows.gather(of_block, partial(Sample.join, space), run)


def thin(space: Space, rows: Rows, merged: np.ndarray, weight: float, k: int, size: int, seed: int, run: Run) -> Sample:
    """About `size` rows for data of the given total weight. Half the draws follow weight, and half follow cost."""
    if len(rows) <= size:
        return everything(space, rows, merged, run)
    pilot = everything(space, rows, merged, run, max(len(rows) // _PILOT, 1))
    anchors = anchors_of(space, pilot, min(k, _MOST_ANCHORS), np.random.default_rng(seed))
    mean_cost = float(np.average(nearest_anchor(space, pilot.points, anchors)[1], weights=pilot.weights)) or 1.0
    n_classes = int(merged.max()) + 1

    def of_block(block: Block) -> Sample:
        anchor, cost = nearest_anchor(space, block.points, anchors)
        classes, loads = merged[block.classes], block.full_weights
        cell = ring_of(cost, mean_cost, space.power) * len(anchors) + anchor
        order = sort_by_key(
            (classes * (N_RINGS * len(anchors)) + cell).astype(np.int32), n_classes * N_RINGS * len(anchors)
        )[0]
        order = order if block.weights is None else order[loads[order] > 0]
        if not len(order):
            return _of_block(block, merged, order, np.zeros(0))
        by_weight = loads[order] * (size / weight / 2)
        by_cost = np.minimum(by_weight * cost[order] / mean_cost, 1)
        # The pilot can miss a costly region, which must not flood the sample.
        by_cost *= min(1.0, (4 * by_weight.sum() + 16) / (by_cost.sum() + 1e-300))
        # A run of neighbours ends each time that their claims add up to one draw, and where the class changes.
        claims = np.floor(np.cumsum(np.minimum(by_weight + by_cost, 1)) - 1e-9) + classes[order]
        starts = np.flatnonzero(np.diff(claims, prepend=-2.0))
        drawn, totals = one_from_each(loads[order], starts, np.random.default_rng([seed, block.start]))
        return _of_block(block, merged, order[drawn], totals)

    return rows.gather(of_block, partial(Sample.join, space), run)
