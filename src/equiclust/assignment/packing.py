"""Placing rows of different weights whole: a packing problem, solved over ever more rows near ties.

Rounding the relaxation nearly always works. Branch and bound is for few, heavy rows and narrow bounds.
"""

from collections.abc import Callable

from equiclust._errors import TimeLimitError
from equiclust._run import Run
from equiclust.assignment.prices import Prices
from equiclust.assignment.problem import Request
from equiclust.assignment.program import Program
from equiclust.assignment.refusal import patience, refusal
from equiclust.assignment.rounding import Placement, Rounder
from equiclust.assignment.ties import Window
from equiclust.constraints.rules import Rules

_MOST_NODES, _MOST_OPTIONS = 200, 600
# Whether a placement passes the exact audit.
Valid = Callable[[Placement], bool]


def pack(rounder: Rounder, rules: Rules, prices: Prices, valid: Valid) -> Placement | None:
    """A good placement from a bounded effort, or None."""
    run = rounder.table.run
    for reach in (2, 8, 32):
        window = rounder.window(prices, reach)
        ties = window.ties
        if not prices.by_class.any() and rules.hold(ties.counts) and valid(Placement(window, ties.unmoved())):
            return Placement(window, ties.unmoved())
        flows = Program(ties, rules, run).tighten()
        if flows is None and len(ties.center) <= _MOST_OPTIONS and (reach > 2 or ties.complete):
            flows = Program(ties, rules, run).branch(0.0, _MOST_NODES, patience(run), first=True).flows
        if flows is not None and valid(Placement(window, flows)):
            return Placement(window, flows)
        if ties.complete:
            break
    return None


def pack_somehow(request: Request, rounder: Rounder, rules: Rules, prices: Prices, valid: Valid) -> Placement:
    """Any valid placement, with every cluster in play, for as long as patience lasts. Raises if none is found."""
    run = rounder.table.run
    deadline, reach = run.elapsed + patience(run), 32.0
    while True:
        window = rounder.window(prices, reach)
        placement, ruled_out = _first_valid(request, window, rules, valid, deadline, run)
        if placement is not None:
            return placement
        if ruled_out and window.ties.complete:
            listed, k = " and ".join(map(repr, request.constraints)), request.n_clusters
            raise refusal(
                request, run, f"Rows of these weights cannot be packed whole into {k:,} clusters under {listed}"
            )
        if window.ties.complete or run.elapsed > deadline:
            raise TimeLimitError(
                f"No way to pack the weighted rows was found in {run.elapsed:.1f} s, and none was ruled out. "
                "Raise time_limit, or leave more room between the bounds."
            )
        reach *= reach


def _first_valid(
    request: Request, window: Window, rules: Rules, valid: Valid, deadline: float, run: Run
) -> tuple[Placement | None, bool]:
    """A placement within a window, and whether it is proved that there is none."""
    # HiGHS accepts a bound broken within its tolerance, which the audit does not.
    for margin in (0.0, 1e-6):
        program = Program(window.ties, rules, run, closable=request.closable, margin=margin)
        nodes = None if window.ties.complete else _MOST_NODES
        outcome = program.branch(0.0, nodes, max(deadline - run.elapsed, 0.1), first=True)
        if outcome.flows is None:
            return None, outcome.finished and not margin
        if valid(Placement(window, outcome.flows)):
            return Placement(window, outcome.flows), False
    return None, False
