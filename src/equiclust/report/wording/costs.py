"""A fit's cost, the price of its rules and what was proved, in words."""

import math

from equiclust._words import counted
from equiclust.constraints.aims import WorstGroup
from equiclust.constraints.base import Constraint
from equiclust.constraints.relations import Apart, Connected, Together
from equiclust.constraints.soft import Soft, unwrapped
from equiclust.constraints.wishes import Pin, WithOneOf
from equiclust.report.findings import Costs, Findings
from equiclust.report.scorecard import Scorecard
from equiclust.report.units import CostMeasure
from equiclust.report.wording.numbers import figure, percent, proven_percent, some
from equiclust.report.wording.rules import measured

_MOST_LIMITS_LISTED = 5  # The savings fall off quickly after the first few.
_LEAST_SEARCH_GAIN = 1e-4  # A smaller gain would be printed as 0.00%.
_CLOSED_GAP = 1e-6  # A gap this narrow proves the labels best, as `Assignment.optimal` has it.


def amount(cost: float, measure: CostMeasure) -> str:
    return f"{figure(cost)} {measure.unit}" if measure.unit else figure(cost)


def cost(costs: Costs, scorecard: Scorecard) -> str:
    measure = costs.measure
    metric = "" if measure.metric in (None, "haversine", "precomputed") else f"{measure.metric} "
    summed = f"{'weighted ' * scorecard.weighted}sum of {'squared ' * (measure.objective == 'means')}{metric}distances"
    text = f"{amount(costs.cost, measure)}, the {summed} to the centres"
    if measure.unit and scorecard.sizes.any():
        mean = costs.cost / scorecard.sizes.sum()
        kind, mean = ("mean", mean) if measure.objective == "median" else ("root mean square", math.sqrt(mean))
        text += f" ({kind} {figure(mean, 4)} km)"
    return text + "."


def objective(costs: Costs, scorecard: Scorecard) -> str | None:
    """What was minimised, if that is not the cost. The gap and the proofs speak of it."""
    if costs.objective is None or math.isclose(costs.objective, costs.cost):
        return None
    what = "the cost with all prices"
    if costs.k_center:
        what = "the greatest distance from a row to its centre"
    elif any(isinstance(each, WorstGroup) for each in scorecard.constraints):
        what = "the highest mean cost of any group, with any prices"
    return f"{amount(costs.objective, costs.measure)}, {what}."


def _unseen_by_bounds(constraint: Constraint) -> str | None:
    """What to call a rule that the lower bounds leave out."""
    inner, soft = unwrapped(constraint), isinstance(constraint, Soft)
    names: dict[type, str] = {
        Connected: "connectedness",
        Apart: "the pairs kept apart",
        WithOneOf: "the wishes for partners",
    }
    if soft:
        names |= {Together: "the soft pairs kept together", Pin: "the changes of cluster"}
    return names.get(type(inner))


def _caveat(width: float, scorecard: Scorecard, verb: str) -> str:
    """A sentence to follow a bound that is `width` from the result, if the bound ignores some of the rules."""
    unseen = dict.fromkeys(filter(None, map(_unseen_by_bounds, scorecard.constraints)))
    if not unseen or width <= _CLOSED_GAP:
        return ""
    return f" This bound {verb} {' and '.join(unseen)}, so a wide gap does not mean a poor result."


def gap(costs: Costs, scorecard: Scorecard) -> str:
    caveat = _caveat(costs.gap, scorecard, "leaves out")
    return f"within {proven_percent(costs.gap)} of the best assignment to these centres.{caveat}"


def price(findings: Findings) -> str:
    """The cost beside that of the same method with no rules."""
    costs = findings.costs
    assert costs is not None and costs.baseline is not None
    free = costs.baseline.scorecard
    # As in the verdict, a soft pin that is missed is a row that changes cluster, and not a broken rule.
    missed = free.n_failed + sum(each.n_misses for each in free.soft_results if not isinstance(each.soft.rule, Pin))
    record = f"breaks them in {counted(missed, 'place')}" if missed else "also meets them"
    if free.n_changes:
        changes = f"changes the cluster of {counted(free.n_changes, 'row')}"
        record = f"{changes}, and breaks the rules in {counted(missed, 'place')}" if missed else changes
    other = f"a clustering with no rules, which costs {amount(costs.baseline.cost, costs.measure)} and {record}"
    if findings.scorecard.rows_left_out:
        return f"not comparable, since every row is placed in {other}."
    return f"more than {other}." if costs.price is None else f"{costs.price:,.2%} above {other}."


def proof(costs: Costs, scorecard: Scorecard) -> str:
    if costs.guarantee is None:
        return "nothing about other centres: the lower bound found was 0."
    text = f"within {proven_percent(costs.guarantee - 1)} of the best possible clustering."
    if costs.lower_bound:
        text += f" None that meets the rules costs less than about {amount(costs.lower_bound, costs.measure)}."
    # Some of the bounds for any centres know of some pairs.
    return text + _caveat(costs.guarantee - 1, scorecard, "may leave out")


def price_title(on_groups: bool) -> str:
    return "Price of fairness" if on_groups else "Price of the rules"


def moved(findings: Findings) -> str:
    """How much is not at its nearest centre."""
    *groups, everyone = findings.burdens
    text = f"{percent(everyone.moved)} of the {'weight' if findings.scorecard.weighted else 'rows'}"
    most = max((each for each in groups if each.moved >= 0), key=lambda each: each.moved, default=everyone)
    return f"{text}; the most is {percent(most.moved)}, in {most.group}." if most.moved > everyone.moved else f"{text}."


def mean_cost(cost: float, measure: CostMeasure) -> str:
    return figure(measure.shown(cost), 4)


def binding(findings: Findings) -> list[str]:
    """The bounds that cost most, each with what loosening it by 1% would save."""
    costs, lines = findings.costs, []
    assert costs is not None
    for each in costs.binding[:_MOST_LIMITS_LISTED]:
        side, saving = "least" if each.side == "lower" else "greatest", costs.measure.shown(each.saving)
        clusters = (
            f"cluster{'s' if len(each.clusters) > 1 else ''} {some(map(findings.cluster_name, each.clusters), 6)}"
        )
        part = f" ({saving / costs.cost:.2%} of the cost)" if costs.cost else ""
        lines.append(f"The {side} {measured(each.measure, each.group)}, in {clusters}: {figure(saving, 3)}{part}.")
    return lines


def _fall(costs: Costs) -> float:
    first, last = costs.progress[0][1], costs.progress[-1][1]
    return 1 - last / first if first > 0 else 0.0


def search(costs: Costs) -> str:
    return f"the first valid answer was improved by {_fall(costs):.2%}. --effort sets how long to search."


def has_progress(costs: Costs) -> bool:
    """Whether the search did enough to be worth a word."""
    return len(costs.progress) > 1 and costs.progress[-1][0] > 0 and _fall(costs) >= _LEAST_SEARCH_GAIN


def cost_lines(findings: Findings) -> dict[str, str]:
    """The costs and proofs of a fit, by heading."""
    costs, scorecard = findings.costs, findings.scorecard
    assert costs is not None
    found = {"Cost": cost(costs, scorecard)}
    if minimised := objective(costs, scorecard):
        found["Minimised"] = minimised
    found["Gap"] = gap(costs, scorecard)
    if has_progress(costs):
        found["Search"] = search(costs)
    if costs.baseline is not None:
        found[price_title(scorecard.on_groups)] = price(findings)
    if findings.burdens and scorecard.constraints:
        found["Not at the nearest centre"] = moved(findings)
    if costs.certified:
        found["Proved"] = proof(costs, scorecard)
    return found
