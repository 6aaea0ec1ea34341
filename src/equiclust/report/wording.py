"""A run's findings in sentences, which the terminal and the report share."""

import math
from collections.abc import Iterable, Mapping
from decimal import ROUND_CEILING, Context
from typing import Any

import numpy as np

from equiclust._words import counted
from equiclust.constraints.audit import Check
from equiclust.constraints.base import Constraint
from equiclust.constraints.kinds import Balance, Chromatic, Counts, Diversity, Even, Linear, Proportional, Shares
from equiclust.constraints.relations import Apart, Connected, Together
from equiclust.report.findings import Costs, Findings
from equiclust.report.scorecard import Gauge, Scorecard
from equiclust.report.units import CostMeasure, FeatureUnits

_SCALES = {
    "standard": "standard scaling: each has mean 0 and standard deviation 1",
    "minmax": "minmax scaling: each runs from 0 to 1",
    "none": "not scaled",
}
# The audit's measures, where their own names would not read well.
_MEASURES = {
    "rows": "count",
    "even": "count",
    "split": "number of broken links",
    "clashes": "number of pairs that should be apart",
    "pieces": "number of pieces",
}
_MOST_BINDING = 5
_NOTABLE_FALL = 1e-4


def figure(value: float, digits: int = 6) -> str:
    """A number as people write it: whole from `digits` figures up, and with an exponent only at the extremes."""
    if math.isnan(value):
        return "-"
    return f"{value:,.0f}" if 10 ** (digits - 1) <= abs(value) < 1e15 else f"{value:,.{digits}g}"


def percent(share: float) -> str:
    """A share, with more decimals if it is small."""
    return "-" if math.isnan(share) else f"{share:.{1 if abs(share) >= 0.1 or not share else 2}%}"


def proven_percent(fraction: float) -> str:
    """Rounded up, so that a bound stays true."""
    if fraction < 1e-6:
        return "0.0001%"
    return f"{Context(3, ROUND_CEILING).create_decimal(repr(100 * float(fraction))).normalize():,f}%"


def some(names: Iterable[Any], most: int = 12) -> str:
    names = list(map(str, names))
    return ", ".join(names[:most]) + (f" and {len(names) - most:,} more" if len(names) > most else "")


def shortened(text: object, room: int) -> str:
    """Users' text on one line, cut in the middle, since long names tend to differ at one end."""
    plain = " ".join("".join(each if each.isprintable() else " " for each in str(text)).split())
    return plain if len(plain) <= room else f"{plain[: room // 2]}…{plain[len(plain) - (room - 1) // 2 :]}"


def headline(findings: Findings) -> str:
    scorecard, left = findings.scorecard, findings.rows_read - findings.rows
    empty = int((scorecard.rows == 0).sum())
    text = f"{counted(findings.rows, 'row')} in {counted(len(scorecard.clusters) - empty, 'cluster')}"
    if findings.costs is not None and findings.has_cost:
        text += f", by {findings.costs.measure.name}"
    return text + f"; {counted(empty, 'cluster')} left empty" * bool(empty) + f"; {left:,} left out" * bool(left)


def features(units: FeatureUnits, measure: CostMeasure) -> str:
    names = some(units.columns)
    if units.coordinates:
        return f"{names} (distances in kilometres, along the Earth's surface)"
    if names:
        return f"{names} ({_SCALES[units.scale]})"
    return (
        "none: distances come from a matrix"
        if measure.metric == "precomputed"
        else "none: any division that meets the constraints"
    )


def _group(key: Any) -> str:
    return "=".join(map(str, key)) if isinstance(key, tuple) else str(key)


def _each(setting: Any, form: Any = figure) -> str:
    """One number, one for each cluster, or one for each group or column."""
    if isinstance(setting, Mapping):
        return some((f"{_each(value, form)} for {_group(key)}" for key, value in setting.items()), 6)
    return f"({some(map(form, setting))})" if isinstance(setting, tuple) else form(setting)


def _between(lower: Any, upper: Any, form: Any = figure) -> str:
    if lower is not None and lower == upper:
        return f"exactly {_each(lower, form)}"
    sides = (("at least", lower), ("at most", upper))
    return " and ".join(f"{words} {_each(bound, form)}" for words, bound in sides if bound is not None) or "anything"


def _exact_percent(share: float) -> str:
    return f"{100 * share:.8g}%"


def measured(measure: str, group: str) -> str:
    """What a check measures: "total of kg"."""
    return _MEASURES.get(measure, measure) + (f" of {group}" if group else "")


def heading(gauge: Gauge, scorecard: Scorecard) -> str:
    unit = scorecard.distance_unit if gauge.measure == "radius" else None
    return measured(gauge.measure, gauge.group) + (f" ({unit})" if unit else "")


def reading(gauge: Gauge, value: float) -> str:
    """A gauge's value or bound. Sums get the digits that they may have been written with."""
    return figure(value, 5 if gauge.measure in ("mean", "radius") else 8)


def _bound(value: float) -> str:
    """In full if it looks as typed, and rounded if it was worked out."""
    return figure(value, 9 if float(f"{value:.9g}") == value else 6)


def _limited(gauge: Gauge, scorecard: Scorecard) -> str:
    sides = []
    for side, common in zip(gauge.bounds, gauge.common_bounds, strict=True):
        sides.append(None if np.isnan(side).all() else tuple(side) if np.isnan(common) else common)
    return f"the {heading(gauge, scorecard)} is {_between(sides[0], sides[1], _bound)}"


def rule(constraint: Constraint, scorecard: Scorecard) -> str:
    """What a constraint asks of every cluster. One that has no words of its own here is told from its checks."""
    columns = getattr(constraint, "columns", None)
    among = "" if columns is None else f" of {some(columns) if isinstance(columns, tuple) else columns}"
    match constraint:
        case Proportional():
            return f"each group's share is near its overall share, with tolerance {_each(constraint.tolerance)}"
        case Shares():
            return f"the share of a group is {_between(constraint.lower, constraint.upper, _exact_percent)}"
        case Balance():
            return f"the smallest group{among} ÷ the largest is at least {figure(constraint.ratio)}"
        case Even():
            return f"each group{among} has an even part of its rows, rounded up or down"
        case Together() if constraint.pairs is None:
            return f"rows that share a value of {constraint.column} are all there or all elsewhere"
        case Together():
            return f"the rows of a pair are both there or both elsewhere ({counted(len(constraint.pairs), 'pair')})"
        case Apart():
            return f"there is at most one row of a pair ({counted(len(constraint.pairs), 'pair')})"
        case Connected():
            return "the rows form one connected piece"
        case Diversity():
            return f"no group{among} is more than 1/{figure(constraint.l)} of the cluster"
        case Chromatic():
            return f"no two rows share a value{among}"
        case Counts():
            return "the counts of groups are exactly those that were given"
        case Linear() if isinstance(constraint.coefficients, Mapping):
            terms = {**constraint.coefficients, "size": constraint.size}
            total = " + ".join(f"{figure(factor)} × {_group(key)}" for key, factor in terms.items() if factor)
            return f"{total.replace('+ -', '− ')} is {_between(constraint.lower, constraint.upper)}"
    own = [_limited(gauge, scorecard) for gauge in scorecard.gauges if gauge.constraint == constraint]
    return some(dict.fromkeys(own), 4) or repr(constraint)


def verdict(scorecard: Scorecard) -> str:
    if not scorecard.constraints:
        return "No constraint was given."
    if scorecard.n_failed:
        return (
            f"{scorecard.n_failed:,} of {scorecard.n_checks:,} checks {'fails' if scorecard.n_failed == 1 else 'fail'}."
        )
    return f"No violation: all {scorecard.n_checks:,} checks hold, in exact arithmetic."


def violation(check: Check) -> str:
    def form(value: Any) -> str:
        return _exact_percent(float(value)) if check.measure == "share" else figure(float(value), 10)

    if check.value is None or (check.measure == "size" and not check.value):
        return f"Cluster {check.cluster} is empty."
    low = check.lower is not None and check.value < check.lower
    bound = f"below {form(check.lower)}" if low else f"above {form(check.upper)}"
    return f"Cluster {check.cluster}: {measured(check.measure, check.group)} is {form(check.value)}, {bound}."


def amount(cost: float, measure: CostMeasure) -> str:
    return f"{figure(cost)} {measure.unit}" if measure.unit else figure(cost)


def cost(costs: Costs, scorecard: Scorecard) -> str:
    measure = costs.measure
    metric = "" if measure.metric in (None, "haversine", "precomputed") else f"{measure.metric} "
    summed = f"{'weighted ' * scorecard.weighted}sum of {'squared ' * (measure.objective == 'means')}{metric}distances"
    text = f"{amount(costs.cost, measure)}, the {summed} to the centres"
    if measure.unit:
        mean = costs.cost / scorecard.sizes.sum()
        kind, mean = ("mean", mean) if measure.objective == "median" else ("root mean square", math.sqrt(mean))
        text += f" ({kind} {figure(mean, 4)} km)"
    return text + "."


def gap(costs: Costs) -> str:
    return f"within {proven_percent(costs.gap)} of the best assignment to these centres."


def price(costs: Costs) -> str:
    baseline, fraction = costs.baseline, costs.price
    assert baseline is not None
    failed = baseline.scorecard.n_failed
    record = f"fails {failed:,} of the {baseline.scorecard.n_checks:,} checks" if failed else "also passes every check"
    other = f"unconstrained {costs.measure.name}, which costs {amount(baseline.cost, costs.measure)} and {record}"
    return f"more than {other}." if fraction is None else f"{fraction:,.2%} above {other}."


def proof(costs: Costs) -> str:
    if costs.guarantee is None:
        return "nothing about other centres: the lower bound found was 0."
    bound = costs.lower_bound
    floor = (
        "" if not bound else f" None that meets the constraints costs less than about {amount(bound, costs.measure)}."
    )
    return f"within {proven_percent(costs.guarantee - 1)} of the best possible clustering.{floor}"


def price_title(on_groups: bool) -> str:
    return "Price of fairness" if on_groups else "Price of the constraints"


def moved(findings: Findings) -> str:
    *groups, everyone = findings.burdens
    rows = "of the weight is not at its" if findings.scorecard.weighted else "of the rows are not at their"
    text = f"{percent(everyone.moved)} {rows} nearest centre"
    most = max((each for each in groups if each.size), key=lambda each: each.moved, default=everyone)
    return f"{text}; the most is {percent(most.moved)}, in {most.group}." if most.moved > everyone.moved else f"{text}."


def mean_cost(cost: float, measure: CostMeasure) -> str:
    return figure(measure.shown(cost), 4)


def binding(costs: Costs) -> list[str]:
    """The bounds that cost most, each with what relaxing it would save."""
    lines = []
    for each in costs.binding[:_MOST_BINDING]:
        side, saving = "least" if each.side == "lower" else "greatest", costs.measure.shown(each.saving)
        clusters = f"cluster{'s' if len(each.clusters) > 1 else ''} {some(each.clusters, 6)}"
        part = f" ({saving / costs.cost:.2%} of the cost)" if costs.cost else ""
        lines.append(f"The {side} {measured(each.measure, each.group)}, in {clusters}: {figure(saving, 3)}{part}.")
    return lines


def _fall(costs: Costs) -> float:
    first, last = costs.progress[0][1], costs.progress[-1][1]
    return 1 - last / first if first > 0 else 0.0


def search(costs: Costs) -> str:
    return f"the cost fell by {_fall(costs):.2%} from the first valid answer. A higher --effort searches for longer."


def has_progress(costs: Costs) -> bool:
    """Whether the search did enough to be worth a word."""
    return len(costs.progress) > 1 and costs.progress[-1][0] > 0 and _fall(costs) >= _NOTABLE_FALL


def cost_lines(findings: Findings) -> dict[str, str]:
    """The costs and proofs of a fit, by heading."""
    costs, scorecard = findings.costs, findings.scorecard
    assert costs is not None
    found = {"Cost": cost(costs, scorecard), "Gap": gap(costs)}
    if has_progress(costs):
        found["Search"] = search(costs)
    if costs.baseline is not None:
        found[price_title(scorecard.on_groups)] = price(costs)
    if findings.burdens and scorecard.constraints:
        found["Moved"] = moved(findings)
    if costs.certified:
        found["Proved"] = proof(costs)
    return found
