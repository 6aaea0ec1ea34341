"""The paper's construction as it is written: the same number of uniform draws from each (anchor, ring, class)."""

import math

import numpy as np

from equiclust._run import Run
from equiclust.coresets.distortion import in_turn, is_metric
from equiclust.coresets.parameters import CoresetParameters
from equiclust.coresets.rings import nearest_anchor, ring_of, thin
from equiclust.coresets.sample import Sample, anchors_of
from equiclust.data.rows import Block, Rows, total
from equiclust.geometry.base import Space


def draws_per_cell(k: int, n: float, epsilon: float, power: int, dimension: int, constant: float) -> int:
    """The paper's s, with this `constant` in its Θ. `dimension` is 0 for a finite metric."""
    log_n = math.log(max(n, 3))
    draws = constant * k * (log_n + dimension * math.log(1 / epsilon))
    # The analysis of squared distances loses a factor of k log n in ε.
    shrink, exponent = (1 / epsilon, 3) if power == 1 else (k * log_n / epsilon, 5)
    return math.ceil(min(draws * min(shrink, 1e18) ** exponent, 2.0**62))


def ring_sample(
    space: Space,
    rows: Rows,
    n_classes: int,
    weight: float,
    whole: bool,
    k: int,
    draws: int,
    seed: int,
    run: Run,
    parameters: CoresetParameters,
) -> tuple[Sample, float | None]:
    """Cells of more than `draws` rows are sampled, and the others kept. A row of whole weight w counts as w copies.

    Also returns a bound on the distortion: weight that leaves a row goes to its anchor, and from there to a draw.
    """
    rng = np.random.default_rng(seed)
    pilot_rows = max(parameters.paper.pilot_rows, parameters.paper.pilot_rows_per_cluster * k)
    pilot = thin(space, rows, np.zeros(n_classes, np.int32), weight, k, pilot_rows, seed, run, parameters.cells)
    anchors = anchors_of(space, pilot, 2 * k, rng)
    mean_cost = total(rows.map(lambda block: block.full_weights @ nearest_anchor(space, block.points, anchors)[1], run))
    mean_cost, n_rings = mean_cost / weight, math.ceil(math.log2(max(weight, 2))) + 1

    def by_cell(block: Block) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """The rows of positive weight in order of cell; the cells that occur, where they start, and their lengths."""
        anchor, cost = nearest_anchor(space, block.points, anchors)
        keys = (block.classes.astype(np.int64) * len(anchors) + anchor) * n_rings
        keys += ring_of(cost, mean_cost, space.power, n_rings)
        order = np.argsort(keys, kind="stable")
        order = order[block.full_weights[order] > 0]
        return order, *np.unique(keys[order], return_index=True, return_counts=True)

    def survey(block: Block) -> tuple[int, np.ndarray, np.ndarray, np.ndarray]:
        order, keys, starts, lengths = by_cell(block)
        return block.start, keys, lengths, np.add.reduceat(block.full_weights[order], starts)

    # The cells' weights are laid end to end on a line, each cell block by block, and the draws are marks on that line.
    surveys = list(rows.map(survey, run))
    cells = np.unique(np.concatenate([keys for _, keys, _, _ in surveys]))
    sizes, weights, before = np.zeros(len(cells), int), np.zeros(len(cells)), {}
    for start, keys, lengths, sums in surveys:
        at = np.searchsorted(cells, keys)
        before[start] = weights[at]
        sizes[at] += lengths
        weights[at] += sums
    sampled = sizes > draws
    origins = np.cumsum(weights) - weights
    drawn = [_marks(weights[cell], draws, whole, rng) for cell in np.flatnonzero(sampled)]
    marks = np.concatenate([[], *(origin + spots for origin, (spots, _) in zip(origins[sampled], drawn, strict=True))])
    running = np.r_[0, np.cumsum(np.concatenate([[], *(shares for _, shares in drawn)]))]

    def of_block(block: Block) -> tuple[Sample, np.ndarray]:
        order, keys, starts, lengths = by_cell(block)
        at, own_weights = np.searchsorted(cells, keys), block.full_weights[order]
        ends = np.cumsum(own_weights)
        ends += np.repeat(origins[at] + before[block.start] - (ends - own_weights)[starts], lengths)
        first, last = np.searchsorted(marks, [ends - own_weights, ends])
        kept = np.where(np.repeat(sampled[at], lengths), running[last] - running[first], own_weights)
        chosen = order[kept > 0]
        sample = Sample(block.points[chosen], block.start + chosen, block.classes[chosen], kept[kept > 0])
        costs = nearest_anchor(space, block.points, anchors)[1][order]
        return sample, np.maximum([own_weights - kept, kept - own_weights], 0) @ costs

    samples, moves = zip(*rows.map(of_block, run), strict=True)
    to_anchors, from_anchors = np.sum(moves, axis=0).tolist()
    distortion = in_turn(to_anchors, from_anchors, space.power) if is_metric(space) or not to_anchors else None
    return Sample.join(space.join, samples), distortion


def _marks(weight: float, draws: int, whole: bool, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Where a cell's draws fall, in order, and what each weighs. Whole weights differ by one at most."""
    if not whole:
        return np.sort(rng.random(draws)) * weight, np.full(draws, weight / draws)
    share, extra = divmod(int(weight), draws)
    return np.sort(rng.choice(int(weight), draws, replace=False)), share + (rng.permutation(draws) < extra)
