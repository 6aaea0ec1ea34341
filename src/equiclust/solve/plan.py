"""The plan: one table from a problem's traits to the phases that solve it.

Prices are a good guide while each row is a small part of its cluster, so large clusters go to the engine. With few rows
in a cluster, or with rules that the engine cannot see, the local search decides, and the engine gives it a start.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

from equiclust.model.problem import Problem
from equiclust.model.solution import Solution
from equiclust.phases.assignment.phase import Assign
from equiclust.phases.assignment.solver import packing_trial
from equiclust.phases.base import Budget, Outcome, Phase, Status
from equiclust.phases.construct.relaxation import Relaxation
from equiclust.phases.exact_items.phase import ExactItems
from equiclust.phases.gap.item_prices import ItemBound
from equiclust.phases.local_search.phase import LocalSearch, Mend
from equiclust.phases.presolve.phase import CheckRelations
from equiclust.phases.presolve.refusal import CheckCounts
from equiclust.phases.sampled.leaving_out import LeavingOut
from equiclust.phases.sampled.phase import Engine, Refine
from equiclust.phases.sampled.sketched import Sketched
from equiclust.solve.radius import LeastRadius
from equiclust.solve.steps import Condition, Progress, Step, run_steps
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


def _wide_gap(so_far: Progress) -> bool:
    traits, best = so_far.traits, so_far.best
    return best is not None and best.valid and best.gap > traits.thresholds.wide_gap / traits.settings.effort


def _dearly_mended(so_far: Progress) -> bool:
    best, first, traits = so_far.best, so_far.first, so_far.traits
    margin = traits.thresholds.dear_mending / traits.settings.effort
    return best is None or first is None or best.objective > (1 + margin) * first.objective


def _trait(words: str, test: Callable[[Traits], object]) -> Condition:
    return Condition(words, lambda so_far: bool(test(so_far.traits)))


UNSOLVED = Condition("unsolved", lambda so_far: not so_far.solved)
SOLVED = Condition("solved", lambda so_far: so_far.solved)
RESCUED = Condition("one of those solved it", lambda so_far: any(so_far.solver is step.phase for step in _RESCUE))
HAS_CENTERS = Condition("there are centres", lambda so_far: so_far.best is not None)
UNBOUNDED = Condition(
    "there is no bound yet", lambda so_far: so_far.best is not None and so_far.solved and so_far.best.bound <= 0
)
WIDE_GAP = Condition("the gap is wide", _wide_gap)
DEARLY_MENDED = Condition("mending was dear", _dearly_mended)
PACKED = _trait(
    "rows are packed", lambda t: not t.countable or t.n_items < (1 - t.thresholds.few_related) * len(t.problem.rows)
)
SMALL = _trait("clusters are small", lambda t: t.small_clusters(t.settings.effort))
SOFT = _trait(
    "some rule is soft", lambda t: t.problem.request.soft_sums or t.problem.soft_links or t.problem.request.leave_out
)
EXACT = _trait("exact", lambda t: t.settings.exact)
INSISTING = _trait("insisting", lambda t: t.settings.insist)
ON_SUMS = _trait("all rules are on sums", lambda t: t.on_sums)
RELATED = _trait("some are not on sums", lambda t: not t.on_sums)

_QUICKLY = {"insist": False, "exact": False}
_POLISH = LocalSearch(share=0.5, other_starts=False)
_AS_IF_HARD = Step(AsIfHard(), _trait("a soft rule has no price", lambda t: t.unpriced), final=True)
_CHECKS = (
    Step(CheckCounts(packing_trial), _trait("no row may be left out", lambda t: not t.problem.request.leave_out)),
    Step(CheckRelations()),
)
_SKETCH = Step(Sketched(), _trait("rows are wide", lambda t: Sketched.suits(t.problem, t.settings)), final=True)
# Where nothing valid has been found, exact methods find something or prove that there is nothing.
_RESCUE = (
    Step(ExactItems(), UNSOLVED & RELATED & INSISTING),
    Step(Mend(), UNSOLVED & RELATED & INSISTING),
    Step(Assign(), UNSOLVED & ON_SUMS & HAS_CENTERS & _trait("insisting", lambda t: t.settings.insist or t.countable)),
    Step(_POLISH, RESCUED, _QUICKLY),
)
_BOUNDS = (
    Step(ExactItems(), SOLVED & (SOFT | EXACT & RELATED)),
    Step(Refine(), UNBOUNDED & _trait("the engine's is best", lambda t: t.engine_bounds), _QUICKLY),
    Step(ItemBound(), UNBOUNDED),
)


class Line(NamedTuple):
    name: str
    applies: Callable[[Traits], bool]
    steps: tuple[Step, ...]


# The first line that applies is taken.
PLAN = (
    Line(
        "The least greatest distance",
        lambda t: t.problem.space.minimax,
        (Step(LeastRadius(lambda *arguments: solve(*arguments))),),
    ),
    Line(
        "The worst group's cost is the aim",
        lambda t: t.problem.worst_groups is not None,
        # `solve` is defined below.
        (Step(ReweighGroups(lambda *arguments: solve(*arguments))),),
    ),
    Line(
        "Clusters that are like each other",
        lambda t: t.problem.space.alike,
        (
            _AS_IF_HARD,
            *_CHECKS,
            Step(Mend(), _trait("items are many", lambda t: not t.few_dealt)),
            Step(LocalSearch(share=0.3, other_starts=False), UNSOLVED | SOFT | _trait("few", lambda t: t.few_dealt)),
            Step(ExactItems(), UNSOLVED & INSISTING),
            Step(Mend(), UNSOLVED & INSISTING),
        ),
    ),
    Line(
        "Rows may be left out of large clusters",
        lambda t: t.engine_leaves_out,
        (
            _AS_IF_HARD,
            Step(CheckRelations()),
            Step(LeavingOut()),
            Step(Mend(), UNSOLVED & HAS_CENTERS),
            Step(ItemBound(), UNBOUNDED),
            Step(_POLISH, SOLVED & WIDE_GAP, _QUICKLY),
            Step(LocalSearch(), UNSOLVED),
            Step(ExactItems(), UNSOLVED & INSISTING),
            Step(ExactItems(), SOLVED & EXACT & _trait("rows are related", lambda t: t.n_related)),
            Step(ItemBound(), UNBOUNDED),
        ),
    ),
    Line(
        "Given centres, and rules on sums that the engine meets exactly",
        lambda t: (
            t.given_centers and (t.engine_suffices or (t.on_sums and t.countable and not t.problem.request.soft_sums))
        ),
        (_AS_IF_HARD, Step(Assign())),
    ),
    Line(
        "Given centres, and rows to pack",
        lambda t: t.given_centers and t.on_sums and not t.problem.featureless,
        (
            _AS_IF_HARD,
            Step(Assign(), settings=_QUICKLY),
            Step(LocalSearch(other_starts=False), UNSOLVED),
            Step(_POLISH, WIDE_GAP),
            Step(Assign(), UNSOLVED | WIDE_GAP | EXACT),
            Step(ExactItems(), SOFT & WIDE_GAP),
            Step(ItemBound(), UNBOUNDED),
        ),
    ),
    Line(
        "Rows in chunks, a coreset, no rule, or many colours",
        lambda t: t.engine_suffices,
        (_AS_IF_HARD, _SKETCH, Step(Engine())),
    ),
    Line(
        "Rules on sums, in large clusters or under shares",
        lambda t: (
            t.on_sums
            and not t.problem.featureless
            and (not t.small_clusters() or t.needs_matching or bool(t.settings.starts))
        ),
        (
            _AS_IF_HARD,
            _SKETCH,
            Step(Engine(), settings=_QUICKLY),
            Step(_POLISH, SOLVED & (SMALL | PACKED & WIDE_GAP), _QUICKLY),
            Step(LocalSearch(), UNSOLVED),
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
            Step(Mend(), UNSOLVED),
            Step(ItemBound(), UNBOUNDED),
            Step(LocalSearch(other_starts=False), SOLVED & (DEARLY_MENDED | PACKED & WIDE_GAP)),
            Step(LocalSearch(), UNSOLVED),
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
            Step(
                Relaxation(0.3, 0.4), UNSOLVED & _trait("the engine rounds well", lambda t: t.guided and t.rounds_well)
            ),
            Step(
                Relaxation(0.3, 0.4, labels=False),
                Condition("that gave no centres", lambda so_far: so_far.best is None and so_far.traits.guided),
            ),
            Step(LocalSearch()),
            *_RESCUE,
            *_BOUNDS,
        ),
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
    )


def _require_supported(traits: Traits) -> None:
    """Refuse at once what only the phases on items can keep, where the rows cannot be had as items."""
    if not (traits.on_sums or traits.engine_leaves_out or traits.has_items):
        raise ValueError(
            "Rules on particular rows or sites need all rows in memory, with shares of at most a few hundred "
            "groups. Load the rows, merge rare groups, or leave these rules out."
        )
