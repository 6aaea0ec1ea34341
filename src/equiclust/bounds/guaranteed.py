"""`algorithm="guaranteed"`: from a good clustering, work until the paper's factor is proved or time runs out."""

from contextlib import suppress
from dataclasses import dataclass, replace
from decimal import Decimal

import numpy as np

from equiclust._errors import TimeLimitError
from equiclust._run import Run
from equiclust.bounds.clock import stage
from equiclust.bounds.enumeration.incumbent import Incumbent
from equiclust.bounds.enumeration.lists import CenterList, by_grid, by_leaders, by_subsets
from equiclust.bounds.enumeration.sampling import try_samples
from equiclust.bounds.enumeration.sets import Enumeration
from equiclust.bounds.parameters import DEFAULT_BOUNDS, BoundParameters
from equiclust.bounds.plan import fits_in_memory
from equiclust.bounds.prover import Prover, require_below
from equiclust.geometry.base import Space
from equiclust.geometry.finite import Finite
from equiclust.model.problem import Problem
from equiclust.model.solution import Solution
from equiclust.phases.assignment.solver import Solver
from equiclust.phases.base import Settings

_ALL_REMAINED = "All of the enumeration remained."
_ONLY_THE_BOUND = "Under these rules, or with fixed centres, only the lower bound can prove it."


@dataclass(frozen=True, eq=False)
class Proof:
    """A clustering and its objective, a bound on that of any other, and what became of the enumeration."""

    found: Solution
    objective: float
    bound: float
    enumeration: str = ""

    @property
    def factor(self) -> float | None:
        """The proven factor, or None if there is no bound. A bound can exceed the objective only by rounding."""
        if self.objective <= self.bound:
            return 1.0
        return self.objective / self.bound if self.bound > 0 else None


def papers_factor(space: Space, epsilon: float) -> float:
    return (3**space.power if space.finite else 1) + epsilon


def _listing(solver: Solver, prover: Prover, factor: float) -> CenterList | None:
    space, found = solver.problem.space, prover.guide
    if not fits_in_memory(solver.problem, prover.parameters.limits):
        return None
    if isinstance(space, Finite):
        return by_leaders(solver, prover.relaxation, space, factor, found.objective)
    if space.power == 2:
        return by_subsets(prover.relaxation, factor)
    return by_grid(prover.relaxation, found.centers, factor)


def _only_rounding(problem: Problem, found: Solution, run: Run) -> bool:
    """Whether the cost is no more than rounding leaves when every row lies on its centre."""
    centers = found.centers
    if problem.space.finite or not problem.plain or found.objective == 0:
        return found.objective == 0
    errors = (4 * np.finfo(float).eps * np.linalg.norm(centers, axis=1)) ** problem.space.power
    sweep = problem.rows.sweep(found.labels, run)
    return all(
        sweep(
            lambda x, weights, own: ((problem.space.own_costs(x, centers, own) <= errors[own]) | (weights == 0)).all()
        )
    )


def _enumerate(incumbent: Incumbent, prover: Prover, bound: float, factor: float) -> tuple[float, str]:
    """The bound after trying a complete list for as long as there is time, and a sentence on what remained of it."""
    solver, enumeration = incumbent.solver, None
    remained = _ALL_REMAINED
    with stage(solver.run, prover.parameters.times.enumeration_share * solver.run.remaining), suppress(TimeLimitError):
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
    """The lists move every centre to any site, and their sets are solved for the plain cost under rules on sums."""
    on_sites = problem.quotas is not None or problem.request.site_bounds is not None
    return problem.plain and not (problem.links or on_sites or len(problem.space.fixed))


def prove(
    problem: Problem,
    found: Solution,
    settings: Settings,
    factor: float,
    run: Run,
    any_number: bool = False,
    parameters: BoundParameters = DEFAULT_BOUNDS,
) -> Proof:
    """The result is never worse than `found`, and is `found` itself unless it is better. See `Prover` for the rest."""
    guide = found if problem.plain else replace(found, score=problem.score(found.labels, found.centers, run))
    if _only_rounding(problem, guide, run):
        return Proof(found, guide.objective, guide.objective)
    wanted, enumerable, times = guide.objective / factor * (1 + 1e-12), _enumerable(problem), parameters.times
    share = times.bound_share if enumerable and len(problem.rows) <= times.few_rows else times.bound_share_alone
    bound, remained, incumbent = 0.0, _ALL_REMAINED if enumerable else _ONLY_THE_BOUND, None
    with stage(run, times.patience if run.time_limit == np.inf else np.inf), suppress(TimeLimitError):
        prover = Prover(problem, guide, wanted, run, any_number=any_number, parameters=parameters)
        with stage(run, share * run.remaining):
            bound = prover.prove()
        if enumerable and bound < wanted and not run.expired():
            incumbent = Incumbent(Solver(problem, run, parameters=parameters.assignment), parameters.polishing, found)
            bound, remained = _enumerate(incumbent, prover, bound, factor)
            if incumbent.cost > factor * bound:
                try_samples(incumbent, settings, factor * bound, parameters.sampling)
    if incumbent is not None and incumbent.best is not None and incumbent.best is not found:
        found = guide = incumbent.solver.proved(incumbent.best)
    require_below(bound, guide.objective)
    return Proof(found, guide.objective, bound, remained)


def _count(number: int) -> str:
    return f"{number:,}" if number < 10**12 else f"{Decimal(number):.2e}"
