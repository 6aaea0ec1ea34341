"""What the bounds minimise: a weighted sum of costs, plus prices. It never exceeds the user's objective."""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy.optimize import minimize

from equiclust._run import Run
from equiclust.bounds.clock import TimedRows, stage
from equiclust.bounds.parameters import GroupWeighting
from equiclust.constraints.aims import Outside
from equiclust.model.problem import Problem
from equiclust.model.solution import Solution

# Every price and factor gives up this part of itself, which covers the rounding in working it out.
_ROUNDING = 1e-12


@dataclass(frozen=True, eq=False)
class Objective:
    """Σ weight × factor × cost over the rows that are placed, plus prices. The default is the plain cost.

    Attributes:
        factors: for each class of the data, or None if all are 1. They keep the total weight.
        outside: the terms on which rows may be left out, if they may.
        opening: the price of using each site, or one price for any centre.
        soft_factor: what the prices of soft rules are multiplied by.
        scale: the factor from this objective to that of a `Score`.
        most_clusters: None for the request's number of clusters. Otherwise any number may be used, up to this.
        shortfall: how far the guide's value of this objective is below its own, in the units of a `Score`.
    """

    factors: np.ndarray | None = None
    outside: Outside | None = None
    opening: np.ndarray = field(default_factory=lambda: np.zeros(1))
    soft_factor: float = 1 - _ROUNDING
    scale: float = 1.0
    most_clusters: int | None = None
    shortfall: float = 0.0

    @property
    def all_rows_in_k(self) -> bool:
        """Whether all rows go to at most k clusters, which the bounds from eigenvalues rest on."""
        return self.outside is None and self.most_clusters is None

    def anywhere(self) -> "Objective":
        """For centres that are not the problem's sites."""
        return replace(self, opening=self.opening.min(keepdims=True))

    def least_opening(self, n_used: int) -> float:
        """What so many centres cost at least."""
        return float(np.resize(np.sort(self.opening), n_used).sum())


def objectives_of(
    problem: Problem, guide: Solution, any_number: bool, run: Run, weighting: GroupWeighting
) -> list[Objective]:
    """The objectives to bound, the most promising first.

    Each holds for the clusterings that are no worse than `guide` at the earlier levels of the score. There are
    several only under `WorstGroup`, where the greatest mean is at least any weighted average of the means.
    """
    members, census = problem.worst_groups, problem.request.census
    most_clusters = _most_clusters(problem, guide) if any_number else None
    if members is None:
        return [_with_prices(problem, guide, 1.0, most_clusters)]
    totals = census.units.astype(np.float64)
    sizes, priced = totals @ members, _with_prices(problem, guide, float(census.unit) * totals.sum(), most_clusters)
    per_row, by_size = members * (totals.sum() / sizes), sizes / sizes.sum()
    best, means = by_size, np.zeros(len(sizes))
    if guide.labels is not None and guide.objective > 0 and len(sizes) > 1:
        best = _multipliers(problem, per_row, by_size, guide, run, weighting)
        means = problem.class_costs(guide.centers, guide.labels, run) @ members / sizes
    tries = [best + part * (by_size - best) for part in (weighting.drawn_back if means.any() else [0])]
    return [
        replace(
            priced,
            factors=per_row @ each * (1 - _ROUNDING),
            scale=1 / totals.sum(),
            shortfall=means.max() - means @ each,
        )
        for each in tries
    ]


def _most_clusters(problem: Problem, guide: Solution) -> int | None:
    """The most centres that cost no more to open than the guide costs in all.

    It is None if one bound cannot cover every number of clusters, since the rules depend on that number.
    """
    request = problem.request
    if problem.opening is None:
        return None
    limit = min(len(problem.rows), getattr(problem.space, "n_sites", len(problem.rows)))
    cheapest = np.sort(problem.opening) * (float(request.census.unit) / problem.objective_unit * (1 - _ROUNDING))
    if len(cheapest) > 1:
        affordable = float(np.count_nonzero(np.cumsum(cheapest) <= guide.objective))
    else:
        affordable = guide.objective / cheapest[0] if cheapest[0] else np.inf
    most = max(int(min(affordable, limit)), request.n_clusters)
    # A bound that is a share of 1 ÷ k falls as k grows, so comparing the least and the greatest k finds it.
    own = request.priced_rules
    for other in (request.changed(n_clusters=count).priced_rules for count in (1, most)):
        same_terms = other.by_class.shape == own.by_class.shape and not abs(other.by_class - own.by_class).max()
        if not same_terms or (other.bounds[:, :1] != own.bounds).any():
            return None
    return most


def _with_prices(problem: Problem, guide: Solution, factor: float, most_clusters: int | None) -> Objective:
    outside, factor = problem.request.leave_out, factor * (1 - _ROUNDING)
    if outside is not None:
        most = guide.score.left_out * (1 + _ROUNDING) if outside.fewest else outside.most
        outside = Outside(most, outside.price * factor, False) if most > 0 else None
    opening = np.zeros(1) if problem.opening is None else problem.opening * factor
    return Objective(None, outside, opening, factor, most_clusters=most_clusters)


def _multipliers(
    problem: Problem, per_row: np.ndarray, by_size: np.ndarray, guide: Solution, run: Run, weighting: GroupWeighting
) -> np.ndarray:
    """The multipliers that make the guide's clusters dearest, once their centres have adapted to them.

    `per_row` is classes × groups: the total weight ÷ the group's, for the classes in the group.
    """
    best, highest, total = by_size, -np.inf, problem.request.rules.total

    def mixed(multipliers: np.ndarray) -> np.ndarray:
        multipliers = np.maximum(multipliers, 0) + weighting.by_size * by_size
        return multipliers / multipliers.sum()

    def negated_cost(multipliers: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal best, highest
        sweep = TimedRows(problem.rows, factors=per_row @ mixed(multipliers)).sweep(guide.labels, run)
        centers = problem.space.recenter(sweep, guide.centers)
        means = problem.class_costs(centers, guide.labels, run) @ per_row / (total * guide.objective)
        if (cost := float(means @ mixed(multipliers))) > highest:
            best, highest = mixed(multipliers), cost
        # The groups' means differ by a few per cent, and the optimiser's first step suits differences near 1.
        return -100 * cost, -100 * means

    simplex = {"bounds": [(0, 1)] * len(best), "constraints": {"type": "eq", "fun": lambda each: each.sum() - 1}}
    options = {"maxiter": weighting.steps, "ftol": 1e-3}
    with stage(run, weighting.time_share * run.remaining):
        minimize(negated_cost, by_size, jac=True, method="SLSQP", options=options, **simplex)
    return best
