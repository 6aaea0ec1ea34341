"""The plan: one table from a problem's traits to the phases that solve it.

Prices are a good guide while each row is a small part of its cluster, so large clusters go to the engine. With few rows
in a cluster, or with rules that the engine cannot see, the local search decides, and the engine gives it a start.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

from equiclust._run import Run
from equiclust.constraints.aims import LeaveOut
from equiclust.constraints.site_rules import CenterCounts
from equiclust.model.problem import Problem
from equiclust.model.solution import Solution
from equiclust.phases.assignment.phase import Assign
from equiclust.phases.assignment.solver import packing_trial
from equiclust.phases.base import Budget, Outcome, Phase, Status
from equiclust.phases.construct.relaxation import Relaxation
from equiclust.phases.exact_items.phase import ExactItems
from equiclust.phases.gap.item_prices import ItemBound
from equiclust.phases.local_search.phase import LocalSearch, Mend
from equiclust.phases.presolve.advice import soft_advice
from equiclust.phases.presolve.phase import CheckRelations
from equiclust.phases.presolve.refusal import CheckCounts
from equiclust.phases.sampled.leaving_out import LeavingOut
from equiclust.phases.sampled.phase import Engine, Refine
from equiclust.phases.sampled.sketched import Sketched
from equiclust.solve import conditions as when
from equiclust.solve.radius import LeastRadius
from equiclust.solve.steps import Step, run_steps
from equiclust.solve.traits import Thresholds, Traits
from equiclust.solve.worst_group import ReweighGroups


@dataclass(frozen=True)
class AsIfHard(Phase):
    """Labels that keep every soft rule with no price, and leave no row out, cannot be beaten at those levels."""

    name = "all rules as hard"
    time_share: float = 0.5

    def run(self, problem: Problem, solution: Solution | None, budget: Budget) -> Outcome:
        with budget.run.within(self.time_share):
            found = solve(problem.hardened(), budget.changed(insist=False)).solution
        if found is None or not found.valid:
            return Outcome(Status.UNSOLVED)
        # The multipliers are those of other rules.
        return Outcome.of(replace(found, multipliers=None))


def _nested(problem: Problem, budget: Budget, start: Solution | None = None) -> Outcome:
    """`solve`, for the phases that solve other problems by this same plan."""
    return solve(problem, budget, start)


_QUICKLY = {"insist": False, "exact": False}
_POLISH = LocalSearch(share=0.5, other_starts=False)
_AS_IF_HARD = Step(AsIfHard(), when.UNPRICED, final=True)
_SKETCH = Step(Sketched(), when.WIDE_ROWS, final=True)
_CHECKS = (Step(CheckCounts(packing_trial), when.ALL_PLACED), Step(CheckRelations()))
# Where nothing valid has been found, exact methods find something or prove that there is nothing.
_RESCUE = (
    Step(ExactItems(), when.UNSOLVED & when.BEYOND_SUMS & when.INSISTING, rescues=True),
    Step(Mend(), when.UNSOLVED & when.BEYOND_SUMS & when.INSISTING, rescues=True),
    Step(Assign(), when.UNSOLVED & when.ON_SUMS & when.HAS_CENTERS & (when.INSISTING | when.COUNTABLE), rescues=True),
    Step(_POLISH, when.RESCUED, _QUICKLY),
)
_BOUNDS = (
    Step(ExactItems(), when.SOLVED & (when.SOFT | when.EXACT & when.BEYOND_SUMS)),
    Step(Refine(), when.UNBOUNDED & when.ENGINE_BOUNDS, _QUICKLY),
    Step(ItemBound(), when.UNBOUNDED),
)


class Line(NamedTuple):
    """With `searches`, the local search finds the first valid labels, and `Settings.any_valid` ends it there."""

    name: str
    applies: Callable[[Traits], bool]
    steps: tuple[Step, ...]
    searches: bool = False


# The first line that applies is taken.
PLAN = (
    Line("The least greatest distance", lambda t: t.problem.space.minimax, (Step(LeastRadius(_nested)),)),
    Line(
        "The worst group's cost is the aim",
        lambda t: t.problem.worst_groups is not None,
        (Step(ReweighGroups(_nested)),),
    ),
    Line(
        "Clusters that are like each other",
        lambda t: t.problem.space.alike,
        (
            _AS_IF_HARD,
            *_CHECKS,
            Step(Mend(), when.MANY_DEALT),
            Step(LocalSearch(share=0.3, other_starts=False), when.UNSOLVED | when.SOFT | when.FEW_DEALT),
            Step(ExactItems(), when.UNSOLVED & when.INSISTING),
            Step(Mend(), when.UNSOLVED & when.INSISTING),
        ),
    ),
    Line(
        "Rows may be left out of large clusters",
        lambda t: t.engine_leaves_out,
        (
            _AS_IF_HARD,
            Step(CheckRelations()),
            Step(LeavingOut()),
            Step(Mend(), when.UNSOLVED & when.HAS_CENTERS),
            Step(ItemBound(), when.UNBOUNDED),
            Step(_POLISH, when.WIDE_GAP, _QUICKLY),
            Step(LocalSearch(), when.UNSOLVED),
            Step(ExactItems(), when.UNSOLVED & when.INSISTING),
            Step(ExactItems(), when.SOLVED & when.EXACT & when.RELATED),
            Step(ItemBound(), when.UNBOUNDED),
        ),
    ),
    Line(
        "Given centres, and rules on sums that the engine meets exactly",
        lambda t: t.given_centers and (t.engine_suffices or (t.on_sums and t.countable and not t.soft)),
        (_AS_IF_HARD, Step(Assign())),
    ),
    Line(
        "Given centres, and rows to pack",
        lambda t: t.given_centers and t.on_sums and not t.problem.featureless,
        (
            _AS_IF_HARD,
            Step(Assign(), settings=_QUICKLY),
            Step(LocalSearch(other_starts=False), when.UNSOLVED),
            Step(_POLISH, when.WIDE_GAP),
            Step(Assign(), when.UNSOLVED | when.WIDE_GAP | when.EXACT),
            Step(ExactItems(), when.SOFT & when.WIDE_GAP),
            Step(ItemBound(), when.UNBOUNDED),
        ),
    ),
    Line(
        "Rows in chunks, a coreset, no rule, or many colours",
        lambda t: t.engine_suffices,
        (_AS_IF_HARD, _SKETCH, Step(Engine())),
    ),
    Line(
        "Rules on sums, in large clusters or under shares",
        lambda t: t.engine_first,
        (
            _AS_IF_HARD,
            _SKETCH,
            Step(Engine(), settings=_QUICKLY),
            Step(_POLISH, when.SOLVED & (when.SMALL | when.PACKED & when.WIDE_GAP), _QUICKLY),
            Step(LocalSearch(), when.UNSOLVED),
            *_RESCUE,
            *_BOUNDS,
        ),
    ),
    Line(
        "Large clusters, and relations that a few changes may mend",
        lambda t: t.mendable,
        (
            _AS_IF_HARD,
            *_CHECKS,
            Step(Relaxation()),
            Step(Mend(), when.UNSOLVED),
            Step(ItemBound(), when.UNBOUNDED),
            Step(LocalSearch(other_starts=False), when.SOLVED & (when.DEARLY_MENDED | when.PACKED & when.WIDE_GAP)),
            Step(LocalSearch(), when.UNSOLVED),
            *_RESCUE,
            *_BOUNDS,
        ),
    ),
    Line(
        "Small clusters, no features, or any other rules",
        lambda t: True,
        (
            _AS_IF_HARD,
            *_CHECKS,
            Step(Relaxation(share=0.3, time_share=0.4), when.UNSOLVED & when.GUIDED & when.ROUNDS_WELL),
            Step(Relaxation(share=0.3, time_share=0.4, labels=False), when.NO_CENTERS & when.GUIDED),
            Step(LocalSearch()),
            *_RESCUE,
            *_BOUNDS,
        ),
        searches=True,
    ),
)


def line_for(traits: Traits) -> Line:
    return next(line for line in PLAN if line.applies(traits))


def solve(
    problem: Problem, budget: Budget, start: Solution | None = None, thresholds: Thresholds | None = None
) -> Outcome:
    """The best solution that the plan finds. It is never worse than a valid `start`."""
    traits, run = Traits(problem, budget.settings, thresholds or Thresholds()), budget.run
    _require_supported(traits)
    line = line_for(traits)
    if run.verbose:
        run.say("\n    ".join([f"plan: {line.name}", *map(str, line.steps)]))
    if start is None and traits.given_centers:
        start = Solution(problem.space.fixed)
    outcome = run_steps(line.steps, traits, start, budget)
    if outcome.status is not Status.UNSOLVED or (outcome.cause and traits.on_sums):
        return outcome
    return outcome._replace(
        cause=f"No clustering that meets the constraints was found in {run.elapsed:.1f} s, and none was ruled out. "
        "Raise effort or time_limit, allow more clusters, or loosen the constraints."
        + (_in_the_way(problem, outcome.solution, run) if budget.settings.insist else "")
    )


def _in_the_way(problem: Problem, nearest: Solution | None, run: Run) -> str:
    """The advice to soften the rules that the least broken labels still break."""
    if nearest is None or nearest.labels is None:
        return ""
    verdict = problem.audit(nearest.labels, nearest.centers, problem.count(nearest.labels, run))
    broken = {check.constraint for check in verdict.violations}
    rules = (rule for rule in problem.request.constraints if not isinstance(rule, LeaveOut | CenterCounts))
    return soft_advice([rule for rule in rules if repr(rule) in broken])


def _require_supported(traits: Traits) -> None:
    """Refuse at once what only the phases on items can keep, where the rows cannot be had as items."""
    if not (traits.on_sums or traits.engine_leaves_out or traits.has_items):
        raise ValueError(
            "Rules on particular rows or sites need all rows in memory, with shares of at most a few hundred "
            "groups. Load the rows, merge rare groups, or leave these rules out."
        )
