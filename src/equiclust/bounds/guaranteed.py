"""`algorithm="guaranteed"`: from a good clustering, work until the paper's factor is proved or time runs out."""

from contextlib import suppress
from dataclasses import dataclass
from decimal import Decimal

import numpy as np

from equiclust._errors import TimeLimitError
from equiclust.assignment.solver import Solver
from equiclust.bounds.bound import Prover
from equiclust.bounds.clock import stage
from equiclust.bounds.enumeration import Enumeration
from equiclust.bounds.incumbent import Incumbent
from equiclust.bounds.lists import Listing, by_grid, by_leaders, by_subsets
from equiclust.bounds.sampling import try_samples
from equiclust.geometry.base import Space
from equiclust.geometry.finite import Finite
from equiclust.search.finish import Clustering
from equiclust.search.plan import Settings

# Seconds for the proof, where no time limit is set.
_PATIENCE = 60.0
# With more rows no list can be finished, and the bound gets nearly all of the time.
_FEW_ROWS = 2000


@dataclass(frozen=True, eq=False)
class Proof:
    """A clustering, a bound on the cost of any other, and what became of the enumeration."""

    found: Clustering
    bound: float
    enumeration: str = ""

    @property
    def factor(self) -> float | None:
        cost = self.found.cost
        return 1.0 if cost <= self.bound else cost / self.bound if self.bound > 0 else None


def papers_factor(space: Space, epsilon: float) -> float:
    return (3**space.power if space.finite else 1) + epsilon


def _listing(solver: Solver, prover: Prover, factor: float) -> Listing | None:
    space, found = solver.problem.space, prover.found
    if not prover.in_reach:
        return None
    if isinstance(space, Finite):
        return by_leaders(solver, prover.relaxation, space, factor, found.cost)
    if space.power == 2:
        return by_subsets(prover.relaxation, factor)
    return by_grid(prover.relaxation, found.centers, factor)


def _only_rounding(solver: Solver, found: Clustering) -> bool:
    """Whether the cost is no more than rounding leaves when every row lies on its centre."""
    problem, centers = solver.problem, found.centers
    if problem.space.finite or found.cost == 0:
        return found.cost == 0
    errors = (4 * np.finfo(float).eps * np.linalg.norm(centers, axis=1)) ** problem.space.power
    sweep = problem.rows.sweep(found.labels, solver.run)
    return all(
        sweep(
            lambda x, weights, own: ((problem.space.own_costs(x, centers, own) <= errors[own]) | (weights == 0)).all()
        )
    )


def prove(solver: Solver, found: Clustering, settings: Settings, factor: float) -> Proof:
    """The result is never worse than `found`."""
    run, incumbent = solver.run, Incumbent(solver, found)
    if _only_rounding(solver, found):
        return Proof(found, found.cost)
    prover = Prover(solver.problem, found, found.cost / factor * (1 + 1e-12), run)
    bound, left = 0.0, "All of the enumeration remained."
    with stage(run, _PATIENCE if run.time_limit == np.inf else np.inf), suppress(TimeLimitError):
        with stage(run, (0.6 if len(solver.problem.rows) <= _FEW_ROWS else 0.9) * run.remaining):
            bound = prover.prove()
        if bound < prover.wanted and not run.expired():
            enumeration = None
            with stage(run, 0.8 * run.remaining):
                if listing := _listing(solver, prover, factor):
                    enumeration = Enumeration(incumbent, prover.relaxation, listing, factor, prover.dual)
                    run.say(f"trying {_count(enumeration.total)} sets of centres ({listing.name})")
                    bound = max(bound, enumeration.finish(bound))
                else:
                    left = "All of the enumeration remained: its list is too long, or the distances are no metric."
            if enumeration is not None:
                left = f"Of {_count(enumeration.total)} sets of centres, {_count(enumeration.remaining)} remained."
        if incumbent.cost > factor * bound:
            try_samples(incumbent, settings, factor * bound)
    return Proof(incumbent.best or found, bound, left)


def _count(number: int) -> str:
    return f"{number:,}" if number < 10**12 else f"{Decimal(number):.2e}"
