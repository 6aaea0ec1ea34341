"""Setting outliers aside before the rows are summarised, where `LeaveOut` has room for them.

A summary gets their weight only nearly right, and one that it could not leave out would capture a centre. So they are
found among all rows, by their cost at rough centres that they cannot attract, as in k-means-- (Chawla and Gionis).
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from equiclust._parameters import Parameters, fraction
from equiclust._run import Run
from equiclust.coresets.rings import nearest_anchor
from equiclust.coresets.sample import Sample, draw, spread_out
from equiclust.data.rows import Block, ChangedRows, Rows
from equiclust.geometry.base import Centers, Space
from equiclust.model.problem import Problem

# The histogram of costs has this many bins for each doubling, and spans this many doublings.
_BINS, _DOUBLINGS = 32, 128


@dataclass(frozen=True)
class Trimming(Parameters):
    """How outliers are told from the others."""

    most_anchors: int = 64  # Each cluster has two rough centres, up to this many. Each costs a distance a row.
    pilot_rows: int = 2048  # The rough centres are chosen on an even sample, the pilot, of up to this many rows.
    tries: int = 4  # Each is the best of this many draws, which passes over a row that is far from all others.
    spare: float = fraction(0.02)  # The pilot may hold this much more than its share of outliers.
    outlier_distance: float = 6.0  # An outlier is this many times as far from the rough centres as the median row.
    # The search takes at least this part of the cost at which rows are left out as their price. With a price of 0,
    # k-means++ would see no row as far from a centre.
    least_price: float = fraction(0.25)


def _without_outliers(space: Space, anchors: Centers, limit: float, block: Block) -> Block:
    """The block in which the rows that cost `limit` or more at the anchors have no weight and no loads."""
    kept = nearest_anchor(space, block.points, anchors)[1] < limit
    loads = None if block.loads is None else block.loads * kept[:, None]
    return replace(block, weights=block.full_weights * kept, loads=loads)


class Trimmed(NamedTuple):
    """The rows for a search.

    Attributes:
        dropped: the outliers' weight in each class of the rules, and then their loads; or None if there are none.
        price: the price that the search should take for a row that is left out.
    """

    rows: Rows
    dropped: np.ndarray | None
    price: float


def _quantile(costs: np.ndarray, weights: np.ndarray, share: float) -> float:
    order = np.argsort(costs, kind="stable")
    running = np.cumsum(weights[order])
    return float(costs[order[min(np.searchsorted(running, share * running[-1]), len(order) - 1)]])


def _rough_centers(
    space: Space, pilot: Sample, count: int, kept: float, tries: int, rng: np.random.Generator
) -> Centers:
    """Greedy k-means++ on costs that are cut off where the share `kept` of the weight costs less."""

    def centers_at(rows: np.ndarray) -> Centers:
        return space.centers_at(pilot.points[rows], pilot.indices[rows])

    nearest = nearest_anchor(space, pilot.points, centers_at(draw(pilot.weights, count, rng)))[1]
    cap = _quantile(nearest, pilot.weights, kept) or np.inf

    def capped(rows: np.ndarray) -> np.ndarray:
        return np.minimum(space.costs(pilot.points, centers_at(rows)), cap)

    start = None if cap == np.inf else np.full(len(pilot), cap)
    return centers_at(spread_out(capped, pilot.weights, count, tries, rng, start))


def trimmed(
    problem: Problem, pilot: Sample, most: float, room: float, price: float, seed: int, run: Run, parameters: Trimming
) -> Trimmed:
    """Of the `most` weight that may be left out at `price`, up to `room` is set aside. `pilot` is an even sample."""
    space, rows, rules, merged = problem.space, problem.rows, problem.request.rules, problem.request.merged
    # Under a price alone, any share of the rows may be left out, and up to half can be outliers.
    share = most / rules.total if most < rules.total else 0.5
    kept = max(1 - share - parameters.spare, parameters.spare)
    count = min(2 * rules.n_clusters, parameters.most_anchors)
    anchors = _rough_centers(space, pilot, count, kept, parameters.tries, np.random.default_rng(seed))
    anchors = np.concatenate([space.fixed, anchors]) if len(space.fixed) else anchors
    costs = nearest_anchor(space, pilot.points, anchors)[1]
    usual, factor = _quantile(costs, pilot.weights, max(kept, 0.5)), rows.factors.mean if rows.factors else 1.0
    remote = parameters.outlier_distance**space.power * _quantile(costs, pilot.weights, 0.5)
    least = max(remote, usual, price / factor)
    marginal = factor * _quantile(costs, pilot.weights, kept) if most < rules.total else 0.0
    search_price = max(price, parameters.least_price * marginal)
    if not least > 0 or not room > 0:
        return Trimmed(rows, None, search_price)

    def by_cost(block: Block) -> np.ndarray:
        ratios = nearest_anchor(space, block.points, anchors)[1] / least
        bins = np.minimum(np.log2(ratios[ratios >= 1]) * _BINS, _BINS * _DOUBLINGS).astype(np.int64)
        return np.bincount(bins, block.full_weights[ratios >= 1], _BINS * _DOUBLINGS + 1)

    beyond = np.r_[np.cumsum(rows.total(by_cost, run)[::-1])[::-1], 0.0]
    first = int(np.argmax(beyond <= room))
    if not beyond[first]:
        return Trimmed(rows, None, search_price)
    others = ChangedRows(rows, partial(_without_outliers, space, anchors, least * 2 ** (first / _BINS)))

    def totals(block: Block) -> np.ndarray:
        loads = [] if block.loads is None else block.loads.sum(axis=0)
        return np.r_[np.bincount(merged[block.classes], block.full_weights, rules.n_classes), loads]

    return Trimmed(others, np.r_[rules.totals, rules.load_totals] - others.total(totals, run), search_price)
