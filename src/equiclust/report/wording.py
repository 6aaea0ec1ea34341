"""A run's findings in sentences, which the terminal and the report share."""

import math
from collections.abc import Iterable, Mapping
from decimal import ROUND_CEILING, Context
from typing import Any

from equiclust._words import counted
from equiclust.constraints.audit import Check
from equiclust.constraints.base import Constraint
from equiclust.constraints.kinds import Balance, Chromatic, Counts, Diversity, Linear, Proportional, Shares, Size
from equiclust.report.findings import Costs, Findings
from equiclust.report.scorecard import Scorecard
from equiclust.report.units import CostMeasure, FeatureUnits

_SCALES = {
    "standard": "standard scaling: each has mean 0 and standard deviation 1",
    "minmax": "minmax scaling: each runs from 0 to 1",
    "none": "not scaled",
}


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
    if findings.costs is not None:
        text += f", by {findings.costs.measure.name}"
    return text + f"; {counted(empty, 'cluster')} left empty" * bool(empty) + f"; {left:,} left out" * bool(left)


def features(units: FeatureUnits) -> str:
    names = some(units.columns)
    if units.coordinates:
        return f"{names} (distances in kilometres, along the Earth's surface)"
    return f"{names} ({_SCALES[units.scale]})" if names else "none: distances come from a matrix"


def _group(key: Any) -> str:
    return "=".join(map(str, key)) if isinstance(key, tuple) else str(key)


def _each(setting: Any, form: Any = figure) -> str:
    """One number, one for each cluster, or one for each group or column."""
    if isinstance(setting, Mapping):
        return some((f"{_each(value, form)} for {_group(key)}" for key, value in setting.items()), 6)
    return f"({some(map(form, setting))})" if isinstance(setting, tuple) else form(setting)


def _between(lower: Any, upper: Any, form: Any = figure) -> str:
    sides = (("at least", lower), ("at most", upper))
    return " and ".join(f"{words} {_each(bound, form)}" for words, bound in sides if bound is not None) or "anything"


def _exact_percent(share: float) -> str:
    return f"{100 * share:.8g}%"


def rule(constraint: Constraint) -> str:
    """What a constraint asks of every cluster."""
    columns = getattr(constraint, "columns", None)
    among = "" if columns is None else f" of {some(columns) if isinstance(columns, tuple) else columns}"
    match constraint:
        case Proportional():
            return f"each group's share is near its overall share, with tolerance {_each(constraint.tolerance)}"
        case Shares():
            return f"the share of a group is {_between(constraint.lower, constraint.upper, _exact_percent)}"
        case Balance():
            return f"the smallest group{among} ÷ the largest is at least {figure(constraint.ratio)}"
        case Size():
            return f"the size is {_between(constraint.min, constraint.max, lambda size: figure(size, 12))}"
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
    return repr(constraint)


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

    what = f"{check.measure} of {check.group}" if check.group else check.measure
    if check.value is None or (check.measure == "size" and not check.value):
        return f"Cluster {check.cluster} is empty."
    low = check.lower is not None and check.value < check.lower
    bound = f"below {form(check.lower)}" if low else f"above {form(check.upper)}"
    return f"Cluster {check.cluster}: {what.replace('rows of', 'count of', 1)} is {form(check.value)}, {bound}."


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


def cost_lines(costs: Costs, scorecard: Scorecard) -> dict[str, str]:
    """The costs and proofs of a fit, by heading."""
    found = {"Cost": cost(costs, scorecard), "Gap": gap(costs)}
    if costs.baseline is not None:
        found["Price of fairness"] = price(costs)
    if costs.certified:
        found["Proved"] = proof(costs)
    return found
