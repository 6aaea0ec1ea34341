"""The plan: one table from a problem's traits to the phases that solve it.

Prices are a good guide while each row is a small part of its cluster, so large clusters go to the engine. With few rows
in a cluster, or with rules that the engine cannot see, the local search decides, and the engine gives it a start.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

from equiclust._run import Run
from equiclust.constraints.aims import LeaveOut
from equiclust.constraints.site_rules import CenterCounts
from equiclust.model.problem import Problem
from equiclust.model.solution import Solution
from equiclust.phases.base import Budget, Outcome, Phase, Status
from equiclust.phases.presolve.advice import soft_advice
from equiclust.solve import conditions as when
from equiclust.solve.parameters import DEFAULTS, PlanParameters
from equiclust.solve.phases import Phases
from equiclust.solve.radius import LeastRadius
from equiclust.solve.steps import Solve, Step, run_steps
from equiclust.solve.traits import Traits
from equiclust.solve.worst_group import ReweighGroups

_QUICKLY = {"insist": False, "exact": False}


@dataclass(frozen=True)
class AsIfHard(Phase):
    """Solves the problem with every soft rule that has no price made hard, and with no row left out.

    Valid labels for that problem have no breach, so only a lower cost could beat them.
    """

    name = "all rules as hard"
    solve: Solve
    time_share: float

    def run(self, problem: Problem, solution: Solution | None, budget: Budget) -> Outcome:
        with budget.run.within(self.time_share):
            found = self.solve(problem.hardened(), budget.changed(insist=False), None).solution
        if found is None or not found.valid:
            return Outcome(Status.UNSOLVED)
        # The multipliers belong to the hard problem's rules, which are not this problem's.
        return Outcome.of(replace(found, multipliers=None))


class Line(NamedTuple):
    """A line of the plan's table.

    Attributes:
        searches: whether the local search finds the first valid labels, so that `Settings.any_valid` ends it there.
    """

    name: str
    applies: Callable[[Traits], bool]
    steps: tuple[Step, ...]
    searches: bool = False


def plan(parameters: PlanParameters) -> tuple[Line, ...]:
    """The table, with each phase given its parameters. The first line that applies is taken."""
    phases, shares, nested = Phases(parameters), parameters.steps, partial(solve, parameters=parameters)
    assign, search, mend, exact = phases.assign, phases.search, phases.mend, phases.exact
    guide = replace(phases.relaxation, share=shares.guide_effort, time_share=shares.guide_time)
    improve = replace(search, other_starts=False)
    polish = replace(improve, share=shares.polish_effort)

    as_if_hard = Step(AsIfHard(nested, shares.as_if_hard_time), when.UNPRICED, final=True)
    sketch = Step(phases.sketched, when.WIDE_ROWS, final=True)
    checks = (Step(phases.check_counts, when.ALL_PLACED), Step(phases.check_relations))
    # Where nothing valid has been found, exact methods find something or prove that there is nothing.
    rescue = (
        Step(exact, when.UNSOLVED & when.BEYOND_SUMS & when.INSISTING, rescues=True),
        Step(mend, when.UNSOLVED & when.BEYOND_SUMS & when.INSISTING, rescues=True),
        Step(assign, when.UNSOLVED & when.ON_SUMS & when.HAS_CENTERS & (when.INSISTING | when.COUNTABLE), rescues=True),
        Step(polish, when.RESCUED, _QUICKLY),
    )
    bounds = (
        Step(exact, when.SOLVED & (when.SOFT | when.EXACT & when.BEYOND_SUMS)),
        Step(phases.refine, when.UNBOUNDED & when.ENGINE_BOUNDS, _QUICKLY),
        Step(phases.item_bound, when.UNBOUNDED),
    )

    return (
        Line(
            "The least greatest distance", lambda t: t.problem.space.minimax, (Step(LeastRadius(nested, parameters)),)
        ),
        Line(
            "The worst group's cost is the aim",
            lambda t: t.problem.worst_groups is not None,
            (Step(ReweighGroups(nested, parameters)),),
        ),
        Line(
            "Clusters that are like each other",
            lambda t: t.problem.space.alike,
            (
                as_if_hard,
                *checks,
                Step(mend, when.MANY_DEALT),
                Step(replace(improve, share=shares.alike_effort), when.UNSOLVED | when.SOFT | when.FEW_DEALT),
                Step(exact, when.UNSOLVED & when.INSISTING),
                Step(mend, when.UNSOLVED & when.INSISTING),
            ),
        ),
        Line(
            "Rows may be left out of large clusters",
            lambda t: t.engine_leaves_out,
            (
                as_if_hard,
                Step(phases.check_relations),
                Step(phases.leaving_out),
                Step(mend, when.UNSOLVED & when.HAS_CENTERS),
                Step(phases.item_bound, when.UNBOUNDED),
                Step(polish, when.WIDE_GAP, _QUICKLY),
                Step(search, when.UNSOLVED),
                Step(exact, when.UNSOLVED & when.INSISTING),
                Step(exact, when.SOLVED & when.EXACT & when.RELATED),
                Step(phases.item_bound, when.UNBOUNDED),
            ),
        ),
        Line(
            "Given centres, and rules on sums that the engine meets exactly",
            lambda t: t.problem.given_centers and (t.engine_suffices or (t.on_sums and t.countable and not t.soft)),
            (as_if_hard, Step(assign)),
        ),
        Line(
            "Given centres, and rows to pack",
            lambda t: t.problem.given_centers and t.on_sums and not t.problem.featureless,
            (
                as_if_hard,
                Step(assign, settings=_QUICKLY),
                Step(improve, when.UNSOLVED),
                Step(polish, when.WIDE_GAP),
                Step(assign, when.UNSOLVED | when.WIDE_GAP | when.EXACT),
                Step(exact, when.SOFT & when.WIDE_GAP),
                Step(phases.item_bound, when.UNBOUNDED),
            ),
        ),
        Line(
            "Rows in chunks, a coreset, no rule, or many colours",
            lambda t: t.engine_suffices,
            (as_if_hard, sketch, Step(phases.engine)),
        ),
        Line(
            "Rules on sums, in large clusters or under shares",
            lambda t: t.engine_first,
            (
                as_if_hard,
                sketch,
                Step(phases.engine, settings=_QUICKLY),
                Step(polish, when.SOLVED & (when.SMALL | when.PACKED & when.WIDE_GAP), _QUICKLY),
                Step(search, when.UNSOLVED),
                *rescue,
                *bounds,
            ),
        ),
        Line(
            "Large clusters, and relations that a few changes may mend",
            lambda t: t.mendable,
            (
                as_if_hard,
                *checks,
                Step(phases.relaxation),
                Step(mend, when.UNSOLVED),
                Step(phases.item_bound, when.UNBOUNDED),
                Step(improve, when.SOLVED & (when.COSTLY_MENDING | when.PACKED & when.WIDE_GAP)),
                Step(search, when.UNSOLVED),
                *rescue,
                *bounds,
            ),
        ),
        Line(
            "Small clusters, no features, or any other rules",
            lambda t: True,
            (
                as_if_hard,
                *checks,
                Step(guide, when.UNSOLVED & when.GUIDED & when.ROUNDS_WELL),
                Step(replace(guide, labels=False), when.NO_CENTERS & when.GUIDED),
                Step(search),
                *rescue,
                *bounds,
            ),
            searches=True,
        ),
    )


def line_for(traits: Traits, parameters: PlanParameters) -> Line:
    return next(line for line in plan(parameters) if line.applies(traits))


def solve(
    problem: Problem, budget: Budget, start: Solution | None = None, parameters: PlanParameters = DEFAULTS
) -> Outcome:
    """The best solution that the plan finds. It is never worse than a valid `start`."""
    traits, run = Traits(problem, budget.settings, parameters.thresholds), budget.run
    _require_supported(traits)
    line = line_for(traits, parameters)
    if run.verbose:
        run.say("\n    ".join([f"plan: {line.name}", *map(str, line.steps)]))
    if start is None and problem.given_centers:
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
    """Advice to soften the rules that the `nearest` labels found still break."""
    if nearest is None or nearest.labels is None:
        return ""
    verdict = problem.audit(nearest.labels, nearest.centers, problem.count(nearest.labels, run))
    broken = {check.constraint for check in verdict.violations}
    rules = (rule for rule in problem.request.constraints if not isinstance(rule, LeaveOut | CenterCounts))
    return soft_advice([rule for rule in rules if repr(rule) in broken])


def _require_supported(traits: Traits) -> None:
    """Refuse the rules that only the phases on items can keep, if the rows cannot be held as items."""
    if not (traits.on_sums or traits.engine_leaves_out or traits.has_items):
        raise ValueError(
            "Rules on particular rows or sites need all rows in memory, with shares of at most a few hundred "
            "groups. Load the rows, merge rare groups, or leave these rules out."
        )
