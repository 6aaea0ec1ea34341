"""Costs and labels under an exact count matrix: the paper's wcost, and its lifting from a coreset to the data."""

from dataclasses import replace
from fractions import Fraction
from typing import Any

import numpy as np

from equiclust._run import Run
from equiclust.constraints.groups import ClassTable
from equiclust.constraints.kinds import Counts
from equiclust.constraints.rules import Rules
from equiclust.coresets.classes import class_label, united
from equiclust.data.rows import Points
from equiclust.geometry.base import Centers, Space
from equiclust.model.problem import Problem
from equiclust.model.result import Assignment, audited
from equiclust.model.solution import Score, Solution
from equiclust.phases.dual.costs import CostTable
from equiclust.phases.gap.priced import priced_bound
from equiclust.phases.rounding.core import Placement
from equiclust.phases.rounding.rounding import Rounder, possible

# Sums of fractional weights that differ by this fraction of the whole count as equal.
_ROUNDING = 1e-6


def _totals(problem: Problem) -> np.ndarray:
    census = problem.request.census
    return census.weigh(census.units).astype(np.float64)


def _slack(problem: Problem) -> float:
    census = problem.request.census
    return 0.0 if census.whole and census.unit.denominator == 1 else _ROUNDING * float(_totals(problem).sum())


def unconstrained(
    space: Space, points: Points, k: int, sensitive_features: Any, sample_weight: Any, divisible: bool = False
) -> Problem:
    """A problem with no rules. Only weighted rows are made divisible, since that needs them in memory."""
    return Problem.of(
        space,
        points,
        (),
        k,
        sensitive_features=sensitive_features,
        sample_weight=sample_weight,
        allow_empty=True,
        divisible=divisible and sample_weight is not None,
    )


def checked_counts(counts: np.ndarray) -> np.ndarray:
    if counts.dtype.kind not in "iuf" or not ((counts >= 0) & (counts < np.inf)).all():
        raise ValueError("counts must be finite numbers of 0 or more.")
    return counts.astype(np.float64)


def matched(problem: Problem, table: ClassTable, totals: np.ndarray) -> np.ndarray:
    """For each class of a coreset, the data's class. Raises unless both give each class the same weight."""
    both, (theirs, ours) = united([problem.request.census.table, table])
    data, summary = np.bincount(theirs, _totals(problem), both.n_classes), np.bincount(ours, totals, both.n_classes)
    wrong = (np.abs(data - summary) > _slack(problem)) | ((summary > 0) & ~np.isin(np.arange(len(data)), theirs))
    if wrong.any():
        at = int(wrong.argmax())
        raise ValueError(
            f"The rows with {class_label(both, at)} weigh {data[at]:,.10g} here, but {summary[at]:,.10g} in the "
            "coreset. Pass the rows, groups and weights that it was built from; for other rows, use assign."
        )
    position = np.zeros(both.n_classes, np.int32)
    position[theirs] = np.arange(len(theirs))
    return position[ours]


def in_units(problem: Problem, counts: np.ndarray) -> np.ndarray | None:
    """Classes × clusters of weight as whole units, or None if they do not add up to each class's weight."""
    census, slack = problem.request.census, _slack(problem)
    units, totals = counts / float(census.unit), census.units.astype(np.float64)
    if not slack or not problem.request.divisible:
        if (np.abs(units - np.rint(units)) > 1e-6).any():
            raise ValueError(
                f"counts must be whole multiples of {float(census.unit):g}, as the rows' weights are. "
                "Round them so that each class keeps its total."
            )
        units = np.rint(units)
    if (np.abs(units.sum(axis=1) - totals) > slack / float(census.unit)).any():
        return None
    if (units.sum(axis=1) == totals).all() and not (units % 1).any():
        return units
    running = np.cumsum(units, axis=1) + (units.sum(axis=1) == 0)[:, None]
    return np.diff(np.rint(running * (totals / running[:, -1])[:, None]), axis=1, prepend=0.0)


def placement(problem: Problem, centers: Centers, units: np.ndarray, run: Run) -> tuple[Placement, float]:
    """The cheapest placement with exactly these units (classes × clusters), and a proven bound on its cost."""
    request, classes = problem.request, np.arange(len(units), dtype=np.int32)
    # Classes that no constraint tells apart would be merged, so each becomes a group with its own counts.
    table = ClassTable(tuple((0, number) for number in range(len(units))), classes[:, None])
    census = replace(request.census, table=table, unit=Fraction(1))
    request = request.changed(census=census, constraints=(Counts(units.T.astype(np.int64)),), n_clusters=len(centers))
    rounder = Rounder(request, CostTable(problem.space, problem.rows, request.merged, centers, run))
    rules = Rules.exactly(units)
    found, prices = rounder.flow(rules, rounder.start(rules, None))
    assert found is not None
    return found, priced_bound(rounder.table, rules, prices)


def cost_by_class(problem: Problem, centers: Centers, counts: np.ndarray, run: Run) -> float:
    """wcost for a classes × clusters matrix. Rows of different weights must be divisible."""
    units = in_units(problem, counts)
    if units is None:
        return np.inf
    return placement(problem, centers, units, run)[0].cost * float(problem.request.census.unit)


def cost_by_overlapping_group(problem: Problem, centers: Centers, counts: np.ndarray, run: Run) -> float:
    """wcost for a groups × clusters matrix: a linear program, whose flows may be fractional."""
    census = replace(problem.request.census, whole=False)
    request = problem.request.changed(census=census, constraints=(Counts(counts.T),))
    apart = np.abs(counts.sum(axis=1) - census.table.members @ _totals(problem))
    if (apart > _slack(problem)).any():
        return np.inf
    # Sums of fractions agree only to rounding, so the bounds give way by as much.
    bounds = request.rules.bounds.copy()
    bounds[2:] += apart.sum() / float(census.unit) + 1e-14 * request.rules.total
    rules = replace(request.rules, bounds=bounds)
    if not possible(rules, run):
        return np.inf
    rounder = Rounder(request, CostTable(problem.space, problem.rows, request.merged, centers, run))
    prices, reach = rounder.relax(rules, None).prices, 1.0
    bound = max(rounder.table.bound(prices), 0.0)
    while True:
        core = rounder.core(prices, reach)
        cost = rounder.program(core.items, rules).relax()
        if core.items.complete or (np.isfinite(cost) and cost - bound <= _ROUNDING * cost):
            return max(cost, 0.0) * float(census.unit)
        reach *= 4


def lift(
    problem: Problem, centers: Centers, counts: np.ndarray, table: ClassTable, totals: np.ndarray, run: Run
) -> Assignment:
    """Labels with the counts (classes × clusters) of a coreset, whose classes and their weights are given."""
    request = problem.request
    if not request.countable:
        raise ValueError(
            "Rows of different weights cannot meet exact counts unless they are divided. Pass split=True, or get one "
            "label a row from assign(X, centers, constraints)."
        )
    own = np.zeros((request.census.table.n_classes, len(centers)))
    own[matched(problem, table, totals)] = counts = checked_counts(counts)
    units = in_units(problem, own)
    if units is None:
        at = int(np.abs(counts.sum(axis=1) - totals).argmax())
        raise ValueError(
            f"counts place {counts[at].sum():,.10g} of the rows with {class_label(table, at)}, but there are "
            f"{totals[at]:,.10g}. Each column must add up to its class's weight."
        )
    found, bound = placement(problem, centers, units, run)
    clusters = np.arange(len(centers))
    labels = found.core.divided(found.flows, clusters, len(centers)) if request.divisible else found.labels(clusters)
    result = audited(problem, Solution(centers, labels, Score(objective=found.cost), bound), run)
    if not np.allclose(result.counts.T, own, rtol=0, atol=_slack(problem) + 1e-6):
        raise RuntimeError("The labels found do not have the counts that were asked for, so none are returned.")
    return result
