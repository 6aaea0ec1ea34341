"""Estimating a coreset's worst error, by trying centres and count matrices on it and on its data."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from equiclust._run import Run
from equiclust.constraints.groups import Groups
from equiclust.coresets.lifting import cost_by_class, unconstrained
from equiclust.coresets.parameters import Probing
from equiclust.coresets.rings import nearest_anchor
from equiclust.coresets.sample import Sample, anchors_of, draw
from equiclust.data.rows import ArrayRows, Block, Points, Rows, total
from equiclust.geometry.base import Centers, Space
from equiclust.geometry.finite import Finite
from equiclust.model.problem import Problem
from equiclust.storage.pickling import Picklable


@dataclass(frozen=True, eq=False)
class ErrorEstimate(Picklable):
    """Relative errors of a coreset's cost over some trials. An estimate: other centres and counts may do worse.

    Attributes:
        worst: the largest |cost on the coreset ÷ cost on the data − 1| that was found.
        median: the median over the trials.
        trials: how many pairs of centres and count matrix were tried.
        centers: the centres of the worst trial.
        counts: its matrix, clusters × the data's classes.

    Examples:
        >>> import equiclust as eq
        >>> import numpy as np
        >>> X = np.random.default_rng(0).normal(size=(2000, 2))
        >>> estimate = eq.build_coreset(X, 3, size=300, random_state=0).estimate_error(X, trials=4, random_state=0)
        >>> bool(estimate.median <= estimate.worst < 0.1)
        True
    """

    worst: float
    median: float
    trials: int
    centers: Any = field(repr=False)
    counts: np.ndarray = field(repr=False)


def _centers(
    number: int, space: Space, sample: Sample, k: int, fitting_steps: int, rng: np.random.Generator
) -> Centers:
    """Four kinds in turn: centres fitted to the sample, where it understates most, and remote, heavy or random rows."""
    kind = ("fitted", "remote", "heavy", "random")[number % 4]
    if kind == "fitted":
        centers = space.distinct(anchors_of(space, sample, k, rng))
        for _ in range(fitting_steps):
            labels = nearest_anchor(space, sample.points, centers)[0].astype(np.int32)
            centers = space.recenter(ArrayRows(sample.points, labels, sample.weights).sweep(labels, Run()), centers)
        return centers
    if kind == "remote":
        rows = draw(nearest_anchor(space, sample.points, anchors_of(space, sample, 1, rng))[1] ** 2, k, rng)
    elif kind == "heavy":
        rows = np.resize(np.argsort(-sample.weights * rng.uniform(0.5, 1, len(sample))), k)
    else:
        rows = draw(sample.weights, k, rng)
    return space.centers_at(sample.points[rows], sample.indices[rows])


def probed_error(space: Space, rows: Rows, sample: Sample, k: int, seed: int, run: Run, parameters: Probing) -> float:
    """A quicker estimate of the worst error, from one pass over the rows.

    Any counts are met by sending each row to its least cost + price, for some prices on classes × centres. So a probe
    draws prices in place of counts, and the two priced costs differ by the error under those counts, to first order.
    """
    n_classes = int(sample.classes.max()) + 1

    def probe(number: int) -> tuple[Centers, np.ndarray]:
        """At full prices, a random row of each class is on the border of all clusters."""
        rng = np.random.default_rng([seed, number])
        centers = _centers(number, space, sample, k, parameters.fitting_steps, rng)
        shuffled = np.argsort(rng.exponential(size=len(sample)) / sample.weights)
        present, first = np.unique(sample.classes[shuffled], return_index=True)
        prices = np.zeros((k, n_classes))
        prices[:, present] = -space.costs(sample.points, centers, shuffled[first])
        return centers, parameters.price_scales[number % len(parameters.price_scales)] * prices

    probes = list(run.map(probe, range(parameters.probes)))

    def costs(points: Points, classes: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """For each probe, the rows' priced cost and their plain cost."""
        found, positions = np.empty((len(probes), 2)), np.arange(len(classes))
        for number, (centers, prices) in enumerate(probes):
            plain = space.costs(points, centers)
            priced = plain + prices.take(classes, axis=1, mode="clip")  # a class beyond the sample's weighs nothing
            chosen = priced.argmin(axis=0), positions
            found[number] = weights @ priced[chosen], weights @ plain[chosen]
        return found

    def of_block(block: Block) -> np.ndarray:
        return costs(block.points, block.classes, block.full_weights)

    priced, plain = rows.total(of_block, run).T
    apart = np.abs(costs(sample.points, sample.classes, sample.weights)[:, 0] - priced)
    return float(np.divide(apart, plain, out=np.where(apart > 0, np.inf, 0.0), where=plain > 0).max())


def _nearest_counts(problem: Problem, centers: Centers, run: Run) -> np.ndarray:
    space, shape = problem.space, (problem.request.census.table.n_classes, len(centers))
    sums = problem.rows.map(
        lambda block: np.bincount(
            block.classes.astype(np.int64) * shape[1] + nearest_anchor(space, block.points, centers)[0],
            block.full_weights,
            shape[0] * shape[1],
        ),
        run,
    )
    return total(sums).reshape(shape)


def estimate_error(
    problem: Problem, sample: Sample, trials: int, seed: int, run: Run, parameters: Probing
) -> ErrorEstimate:
    """Weighted rows must be divisible, and the sample's classes must be the problem's."""
    space, census, k = problem.space, problem.request.census, problem.request.n_clusters
    totals, unit = census.units.astype(np.float64), float(census.unit)
    groups = Groups(sample.classes, census.table)
    small = unconstrained(space, sample.points, k, groups, sample.weights, True)

    def trial(number: int) -> tuple[float, Centers, np.ndarray]:
        rng = np.random.default_rng([seed, number])
        centers, kind = _centers(number, space, sample, k, parameters.fitting_steps, rng), number % 5
        if kind < 2:  # what suits the coreset best, and what suits the data best
            shares = _nearest_counts((small, problem)[kind], centers, run)
        elif kind == 2:  # proportional
            shares = np.tile(_nearest_counts(small, centers, run).sum(axis=0), (len(totals), 1))
        else:  # even, and lopsided
            shares = rng.dirichlet(np.full(k, 1.0 if kind == 3 else 0.2), len(totals))
        running = np.cumsum(shares, axis=1)
        running = np.rint(running / np.where(running[:, -1:] > 0, running[:, -1:], 1) * totals[:, None])
        running[:, -1] = totals
        counts = np.diff(running, axis=1, prepend=0.0) * unit
        true, found = (cost_by_class(each, centers, counts, run) for each in (problem, small))
        return (abs(found / true - 1) if true > 0 else np.inf if found > 0 else 0.0), centers, counts

    results = list(run.map(trial, range(trials)))
    worst, centers, counts = max(results, key=lambda result: result[0])
    placed = space.sites[centers] if isinstance(space, Finite) else centers
    return ErrorEstimate(float(worst), float(np.median([error for error, _, _ in results])), trials, placed, counts.T)
