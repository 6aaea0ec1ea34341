"""Placing rows of different weights whole: a packing problem, solved over ever more rows near ties.

Rounding the relaxation nearly always works. Branch and bound is for few, heavy rows and narrow bounds.
"""

from collections.abc import Callable

from equiclust._errors import TimeLimitError
from equiclust._run import Run
from equiclust.assignment.dual.prices import Prices
from equiclust.assignment.feasibility.refusal import patience, refusal
from equiclust.assignment.integer.core import Core
from equiclust.assignment.integer.program import Program
from equiclust.assignment.integer.rounding import Placement, Rounder
from equiclust.constraints.rules import Rules
from equiclust.problem.problem import Request

_MOST_NODES, _MOST_OPTIONS = 200, 600
# Whether a placement passes the exact audit.
Valid = Callable[[Placement], bool]


def pack(rounder: Rounder, rules: Rules, prices: Prices, valid: Valid) -> Placement | None:
    """A good placement from a bounded effort, or None."""
    run = rounder.table.run
    for reach in (2, 8, 32):
        core = rounder.core(prices, reach)
        items = core.items
        if not prices.by_class.any() and rules.hold(items.counts) and valid(Placement(core, items.unmoved())):
            return Placement(core, items.unmoved())
        flows = Program(items, rules, run).tighten()
        if flows is None and len(items.center) <= _MOST_OPTIONS and (reach > 2 or items.complete):
            flows = Program(items, rules, run).branch(0.0, _MOST_NODES, patience(run), first=True).flows
        if flows is not None and valid(Placement(core, flows)):
            return Placement(core, flows)
        if items.complete:
            break
    return None


def pack_somehow(request: Request, rounder: Rounder, rules: Rules, prices: Prices, valid: Valid) -> Placement:
    """Any valid placement, with every cluster in play, for as long as patience lasts. Raises if none is found."""
    run = rounder.table.run
    deadline, reach = run.elapsed + patience(run), 32.0
    while True:
        core = rounder.core(prices, reach)
        placement, ruled_out = _first_valid(request, core, rules, valid, deadline, run)
        if placement is not None:
            return placement
        if ruled_out and core.items.complete:
            listed, k = " and ".join(map(repr, request.constraints)), request.n_clusters
            raise refusal(
                request, run, f"Rows of these weights cannot be packed whole into {k:,} clusters under {listed}"
            )
        if core.items.complete or run.elapsed > deadline:
            raise TimeLimitError(
                f"No way to pack the weighted rows was found in {run.elapsed:.1f} s, and none was ruled out. "
                "Raise time_limit, or leave more room between the bounds."
            )
        reach *= reach


def _first_valid(
    request: Request, core: Core, rules: Rules, valid: Valid, deadline: float, run: Run
) -> tuple[Placement | None, bool]:
    """A placement within a window, and whether it is proved that there is none."""
    # HiGHS accepts a bound broken within its tolerance, which the audit does not.
    for margin in (0.0, 1e-6):
        program = Program(core.items, rules, run, closable=request.closable, margin=margin)
        nodes = None if core.items.complete else _MOST_NODES
        outcome = program.branch(0.0, nodes, max(deadline - run.elapsed, 0.1), first=True)
        if outcome.flows is None:
            return None, outcome.finished and not margin
        if valid(Placement(core, outcome.flows)):
            return Placement(core, outcome.flows), False
    return None, False
