"""`algorithm="guaranteed"`: from a good clustering, work until the paper's factor is proved or time runs out."""

from contextlib import suppress
from dataclasses import dataclass
from decimal import Decimal

import numpy as np

from equiclust._errors import TimeLimitError
from equiclust.bounds.clock import stage
from equiclust.bounds.enumeration.incumbent import Incumbent
from equiclust.bounds.enumeration.lists import CenterList, by_grid, by_leaders, by_subsets
from equiclust.bounds.enumeration.sampling import try_samples
from equiclust.bounds.enumeration.sets import Enumeration
from equiclust.bounds.prover import Guide, Prover, require_below
from equiclust.geometry.base import Space
from equiclust.geometry.finite import Finite
from equiclust.model.problem import Problem
from equiclust.model.solution import Solution
from equiclust.phases.assignment.solver import Solver
from equiclust.phases.base import Settings

# Seconds for the proof, where no time limit is set.
_PATIENCE = 60.0
# With more rows no list can be finished, and the bound gets nearly all of the time.
_FEW_ROWS = 2000
_BOUND_SHARE, _BOUND_SHARE_ALONE = 0.6, 0.9
# The enumeration's part of the time that the bound leaves. The rest is for sampled sets.
_ENUMERATION_SHARE = 0.8
_ALL_REMAINED = "All of the enumeration remained."


@dataclass(frozen=True, eq=False)
class Proof:
    """A clustering, a bound on the cost of any other, and what became of the enumeration."""

    found: Solution
    bound: float
    enumeration: str = ""

    @property
    def factor(self) -> float | None:
        """The bound was checked against the cost, so it can exceed it only by rounding."""
        if self.found.objective <= self.bound:
            return 1.0
        return self.found.objective / self.bound if self.bound > 0 else None


def papers_factor(space: Space, epsilon: float) -> float:
    return (3**space.power if space.finite else 1) + epsilon


def _listing(solver: Solver, prover: Prover, factor: float) -> CenterList | None:
    space, found = solver.problem.space, prover.guide
    if not prover.in_reach:
        return None
    if isinstance(space, Finite):
        return by_leaders(solver, prover.relaxation, space, factor, found.cost)
    if space.power == 2:
        return by_subsets(prover.relaxation, factor)
    return by_grid(prover.relaxation, found.centers, factor)


def _only_rounding(solver: Solver, found: Solution) -> bool:
    """Whether the cost is no more than rounding leaves when every row lies on its centre."""
    problem, centers = solver.problem, found.centers
    if problem.space.finite or found.objective == 0:
        return found.objective == 0
    errors = (4 * np.finfo(float).eps * np.linalg.norm(centers, axis=1)) ** problem.space.power
    sweep = problem.rows.sweep(found.labels, solver.run)
    return all(
        sweep(
            lambda x, weights, own: ((problem.space.own_costs(x, centers, own) <= errors[own]) | (weights == 0)).all()
        )
    )


def _enumerate(incumbent: Incumbent, prover: Prover, factor: float) -> tuple[float, str]:
    """The bound after trying a complete list for as long as there is time, and a sentence on what remained of it."""
    solver, bound, enumeration = incumbent.solver, prover.bound, None
    remained = _ALL_REMAINED
    with stage(solver.run, _ENUMERATION_SHARE * solver.run.remaining), suppress(TimeLimitError):
        if listing := _listing(solver, prover, factor):
            enumeration = Enumeration(incumbent, prover.relaxation, listing, factor, prover.prices)
            solver.run.say(f"trying {_count(enumeration.total)} sets of centres ({listing.name})")
            bound = max(bound, enumeration.finish(bound))
        else:
            remained = "All of the enumeration remained: its list is too long, or the distances are no metric."
    if enumeration is not None:
        remained = f"Of {_count(enumeration.total)} sets of centres, {_count(enumeration.remaining)} remained."
    return bound, remained


def _enumerable(problem: Problem) -> bool:
    """The lists move every centre, and their sets are solved by prices, which do not see rules on particular rows."""
    return not problem.links and not len(problem.space.fixed)


def prove(solver: Solver, found: Solution, settings: Settings, factor: float) -> Proof:
    """The result is never worse than `found`."""
    problem, run, incumbent = solver.problem, solver.run, Incumbent(solver, found)
    if _only_rounding(solver, found):
        return Proof(found, found.objective)
    prover = Prover(
        problem, Guide(found.centers, found.objective, found.labels), found.objective / factor * (1 + 1e-12), run
    )
    share = _BOUND_SHARE if _enumerable(problem) and len(problem.rows) <= _FEW_ROWS else _BOUND_SHARE_ALONE
    bound, remained = 0.0, _ALL_REMAINED
    with stage(run, _PATIENCE if run.time_limit == np.inf else np.inf), suppress(TimeLimitError):
        with stage(run, share * run.remaining):
            bound = prover.prove()
        if not _enumerable(problem):
            remained = "With fixed centres or rules on particular rows, only the lower bound can prove it."
        elif bound < prover.wanted and not run.expired():
            bound, remained = _enumerate(incumbent, prover, factor)
            if incumbent.cost > factor * bound:
                try_samples(incumbent, settings, factor * bound)
    require_below(bound, incumbent.cost)
    return Proof(incumbent.best or found, bound, remained)


def _count(number: int) -> str:
    return f"{number:,}" if number < 10**12 else f"{Decimal(number):.2e}"
