"""The conditions under which the steps of the plan run, each with the words that `verbose` prints for it."""

from collections.abc import Callable

from equiclust.solve.steps import Condition, PlanState
from equiclust.solve.traits import Traits


def _trait(words: str, test: Callable[[Traits], object]) -> Condition:
    return Condition(words, lambda so_far: bool(test(so_far.traits)))


def _wide_gap(so_far: PlanState) -> bool:
    traits, best = so_far.traits, so_far.best
    return best is not None and best.valid and best.gap > traits.thresholds.wide_gap / traits.settings.effort


def _costly_mending(so_far: PlanState) -> bool:
    best, first, traits = so_far.best, so_far.first, so_far.traits
    margin = traits.thresholds.dear_mending / traits.settings.effort
    return best is None or first is None or best.objective > (1 + margin) * first.objective


def _unbounded(so_far: PlanState) -> bool:
    return so_far.best is not None and so_far.best.valid and so_far.best.bound <= 0


# These depend on how far the steps have got.
UNSOLVED = Condition("unsolved", lambda so_far: not so_far.solved)
SOLVED = Condition("solved", lambda so_far: so_far.solved)
RESCUED = Condition("an exact method solved it", lambda so_far: so_far.rescued)
HAS_CENTERS = Condition("there are centres", lambda so_far: so_far.best is not None)
NO_CENTERS = Condition("there are no centres", lambda so_far: so_far.best is None)
UNBOUNDED = Condition("there is no bound yet", _unbounded)
WIDE_GAP = Condition("the gap is wide", _wide_gap)
COSTLY_MENDING = Condition("mending was dear", _costly_mending)

# These depend on what the caller asked for.
EXACT = _trait("exact", lambda t: t.settings.exact)
INSISTING = _trait("insisting", lambda t: t.settings.insist)

# These depend on the problem.
ALL_PLACED = _trait("no row may be left out", lambda t: t.problem.request.leave_out is None)
ON_SUMS = _trait("all rules are on sums", lambda t: t.on_sums)
BEYOND_SUMS = _trait("some rules are not on sums", lambda t: not t.on_sums)
RELATED = _trait("some rows are related", lambda t: t.n_related)
SOFT = _trait("some rule is soft", lambda t: t.soft)
UNPRICED = _trait("a soft rule has no price", lambda t: t.unpriced)
COUNTABLE = _trait("rows are equal", lambda t: t.countable)
PACKED = _trait("rows are packed", lambda t: t.packed)
SMALL = _trait("clusters are small", lambda t: t.small_clusters(t.settings.effort))
WIDE_ROWS = _trait("rows are wide", lambda t: t.wide_rows)
FEW_DEALT = _trait("items are few", lambda t: t.few_dealt)
MANY_DEALT = _trait("items are many", lambda t: not t.few_dealt)
GUIDED = _trait("the engine is a good guide", lambda t: t.guided)
ROUNDS_WELL = _trait("it rounds well", lambda t: t.rounds_well)
ENGINE_BOUNDS = _trait("the engine's is best", lambda t: t.engine_has_best_bound)
