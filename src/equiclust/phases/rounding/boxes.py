"""Between a box of rules and a flow: the arcs that stand for its bounds, and the multipliers of the flow's prices.

A *node* is a cell (one class in one cluster) or a cluster. Cells come first, in the order of the flattened counts.
"""

from typing import NamedTuple

import numpy as np

from equiclust.constraints.rules import Box, Rules, SoftBounds


class BoundArcs(NamedTuple):
    """The arcs out of the nodes, in order of node. One carries the node's weight from `start` to `start + length`.

    A node's first arc starts at its lower bound. Each soft bound begins another, with a greater `cost` for a unit.
    """

    node: np.ndarray
    start: np.ndarray
    length: np.ndarray
    cost: np.ndarray

    @classmethod
    def of(cls, box: Box) -> "BoundArcs":
        low, high = np.r_[box.low.ravel(), box.least], np.r_[box.high.ravel(), box.most]
        nodes, k = np.arange(len(low)), len(box.least)
        if box.soft is None:
            return cls(nodes, low, high - low, np.zeros(len(low)))
        line, sign, bounds, caps = box.soft
        node, none = np.r_[nodes, (line[:, None] * k + np.arange(k)).ravel()], np.zeros(len(low))
        start = np.clip(np.r_[low, (sign[:, None] * bounds).ravel()], low[node], high[node])
        order = np.lexsort((start, node))
        node, start = node[order], start[order]
        # A unit pays for the upper bounds that it passes, and saves on the lower ones that it has yet to reach.
        paid, saved = (np.cumsum(np.r_[none, (caps * (sign == side)[:, None]).ravel()][order]) for side in (1, -1))
        first, last = np.searchsorted(node, node), np.searchsorted(node, node, side="right") - 1
        cost = (paid - paid[first]) - (saved[last] - saved)
        length = np.where(last == np.arange(len(node)), high[node], np.roll(start, -1)) - start
        return cls(*(each[length > 0] for each in (node, start, length, cost)))


def box_multipliers(rules: Rules, prices: np.ndarray, size_prices: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Multipliers from the prices of a flow with these counts. A price on a bound that no row states is not needed."""
    box, rows = rules.box, np.flatnonzero(rules.hard)[2:]
    assert box is not None
    net, on_soft = np.vstack([prices - size_prices, size_prices]), np.zeros((0, rules.n_clusters))
    if box.soft is not None:
        on_soft, net = _soft_multipliers(box.soft, net, np.vstack([counts, counts.sum(axis=0)]))
    classes, sign = rules.members.indices[rules.members.indptr[rules.group[rows]]], rules.factor[rows]
    tight = rules.bounds[rows] == np.where(sign[:, None] > 0, box.high[classes], -box.low[classes])
    # Rows that state the same bound share its price.
    on_counts = sign[:, None] * net[classes] * tight / np.maximum(_on_same_side(classes, sign, tight), 1)
    multipliers = np.maximum(np.vstack([net[-1], -net[-1], on_counts, on_soft]), 0)
    return np.where(np.isfinite(rules.bounds), multipliers, 0.0)


def _on_same_side(line: np.ndarray, sign: np.ndarray, values: np.ndarray) -> np.ndarray:
    """For each row, the sum of the values of all rows that bound the same line from the same side."""
    side = 2 * line + (sign > 0)
    sums = np.zeros((side.max(initial=0) + 1, values.shape[1]))
    np.add.at(sums, side, values)
    return sums[side]


def _soft_multipliers(soft: SoftBounds, net: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The soft rows' part of each node's `net` price, and the rest of it.

    A row that is exceeded takes its cap. Rows that are just met share what is left, as far as their caps go.
    """
    sign, net = soft.sign[:, None], net.copy()
    excess = sign * counts[soft.line] - soft.bounds
    exceeded, room = np.where(excess > 0, soft.caps, 0.0), np.where(excess == 0, soft.caps, 0.0)
    np.subtract.at(net, soft.line, sign * exceeded)
    all_room = _on_same_side(soft.line, soft.sign, room)
    met = room * np.clip(sign * net[soft.line], 0, all_room) / np.where(all_room > 0, all_room, 1.0)
    np.subtract.at(net, soft.line, sign * met)
    return exceeded + met, net
