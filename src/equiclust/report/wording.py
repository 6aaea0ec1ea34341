"""A run's rules, verdict and costs in plain words, which the terminal and the report share."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from decimal import ROUND_CEILING, Context
from numbers import Real
from typing import Any

import numpy as np

from equiclust._parameters import Parameters, fraction
from equiclust._words import counted
from equiclust.constraints.aims import LeaveOut, WorstGroup
from equiclust.constraints.amounts import Mean, Total
from equiclust.constraints.audit import Check
from equiclust.constraints.base import Constraint
from equiclust.constraints.kinds import Balance, Chromatic, Counts, Diversity, Even, Linear, Proportional, Shares
from equiclust.constraints.relations import Apart, Connected, Radius, Together
from equiclust.constraints.site_rules import CenterCounts, OpeningCost
from equiclust.constraints.soft import Soft, unwrapped
from equiclust.constraints.wishes import Pin, WithOneOf
from equiclust.report.findings import Costs, Findings
from equiclust.report.gauges import Gauge
from equiclust.report.scorecard import Scorecard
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
    "split": "number of pairs that should be together",
    "clashes": "number of pairs that should be apart",
    "pieces": "number of pieces",
    "moved": "number of rows that are pinned elsewhere",
    "alone": "number of rows with none of their partners",
    "centres": "number of centres",
}
# These speak of the clustering as a whole, and not of each cluster.
_OF_THE_WHOLE = (Pin, LeaveOut, WorstGroup, OpeningCost, CenterCounts)
# These only set what is aimed at, so labels can neither meet nor break them.
_AIMS = (WorstGroup, OpeningCost)


@dataclass(frozen=True)
class Mentions(Parameters):
    """What is worth a sentence."""

    costly_bounds: int = 5  # The savings fall off quickly after the first few.
    search_gain: float = fraction(1e-4)  # A smaller gain would be printed as 0.00%.
    closed_gap: float = fraction(1e-6)  # A gap this narrow proves the labels best, as `Assignment.optimal` has it.


MENTIONS = Mentions()


def figure(value: float, digits: int = 6) -> str:
    """A number as people write it: whole from `digits` figures up, and with an exponent only at the extremes."""
    if math.isnan(value):
        return "-"
    return f"{value:,.0f}" if 10 ** (digits - 1) <= abs(value) < 1e15 else f"{value:,.{digits}g}"


def percent(share: float) -> str:
    """A share, with more decimals if it is small."""
    return "-" if math.isnan(share) else f"{share:.{1 if abs(share) >= 0.1 or not share else 2}%}"


def signed_percents(parts: np.ndarray) -> list[str]:
    """Distances from a target, with decimals enough for two digits of the greatest, however small that is."""
    greatest = np.abs(np.nan_to_num(parts)).max()
    decimals = 1 if greatest < 1e-12 else max(1, -1 - math.floor(math.log10(greatest)))
    texts = ("-" if math.isnan(part) else f"{part:+z,.{decimals}%}".replace("-", "−") for part in parts)
    return [text if text.strip("+0.%") else text.lstrip("+") for text in texts]


def proven_percent(part: float) -> str:
    """Rounded up, so that a bound stays true."""
    if part < 1e-6:
        return "0.0001%"
    return f"{Context(3, ROUND_CEILING).create_decimal(repr(100 * float(part))).normalize():,f}%"


def some(names: Iterable[Any], most: int = 12) -> str:
    names = list(map(str, names))
    return ", ".join(names[:most]) + (f" and {len(names) - most:,} more" if len(names) > most else "")


def shortened(text: object, room: int) -> str:
    """Users' text on one line, cut in the middle, since long names tend to differ at one end."""
    plain = " ".join("".join(each if each.isprintable() else " " for each in str(text)).split())
    return plain if len(plain) <= room else f"{plain[: room // 2]}…{plain[len(plain) - (room - 1) // 2 :]}"


def headline(findings: Findings) -> str:
    scorecard, empty = findings.scorecard, int((findings.scorecard.rows == 0).sum())
    parts = [
        f"{counted(findings.rows, 'row')} in {counted(len(scorecard.clusters) - empty, 'cluster')}",
        empty and f"{counted(empty, 'cluster')} left empty",
        scorecard.rows_left_out and f"{scorecard.rows_left_out:,} left out",
        findings.rows_skipped and f"{findings.rows_skipped:,} skipped for a missing value",
    ]
    return "; ".join(str(part) for part in parts if part)


def cluster_title(name: object) -> str:
    """A cluster as a heading. A name stands by itself, and a number or a letter does not."""
    text = str(name)
    return f"Cluster {text}" if len(text) < 2 or text.lstrip("-").isdecimal() else text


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
    return " and ".join(f"{words} {_each(side, form)}" for words, side in sides if side is not None) or "anything"


def _exact_percent(share: float) -> str:
    return f"{100 * float(share):.8g}%"


def measured(measure: str, group: str) -> str:
    """What a check measures: "total of kg"."""
    return _MEASURES.get(measure, measure) + (f" of {group}" if group else "")


def heading(gauge: Gauge, scorecard: Scorecard) -> str:
    unit = scorecard.distance_unit if gauge.measure == "radius" else None
    return measured(gauge.measure, gauge.group) + (f" ({unit})" if unit else "")


def reading(gauge: Gauge, value: float) -> str:
    """A gauge's value or bound. Sums get the digits that they may have been written with."""
    return figure(value, 5 if gauge.measure in ("mean", "radius") else 8)


def bound(value: float) -> str:
    """In full if it looks as typed, and rounded if it was worked out."""
    return figure(value, 9 if float(f"{value:.9g}") == value else 6)


def _limited(gauge: Gauge, scorecard: Scorecard) -> str:
    sides = []
    for side, common in zip(gauge.bounds, gauge.common_bounds, strict=True):
        sides.append(None if np.isnan(side).all() else tuple(side) if np.isnan(common) else common)
    return f"the {heading(gauge, scorecard)} is {_between(sides[0], sides[1], bound)}"


def rule(constraint: Constraint, scorecard: Scorecard) -> str:
    """What a constraint asks, as a clause. `rule_sentence` makes a whole sentence of it."""
    if not isinstance(constraint, Soft):
        return _asked(constraint, constraint, scorecard)
    price = "" if constraint.price is None else ", at a price"
    return f"{_asked(constraint.rule, constraint, scorecard)} (soft{price})"


def rule_sentence(constraint: Constraint, scorecard: Scorecard) -> str:
    text = rule(constraint, scorecard)
    if isinstance(unwrapped(constraint), _OF_THE_WHOLE):
        return f"{text[0].upper()}{text[1:]}."
    return f"In every cluster, {text}."


def _asked(constraint: Constraint, given: Constraint, scorecard: Scorecard) -> str:
    """`given` is the constraint or its `Soft`. One that has no words of its own here is told from its gauges."""
    columns = getattr(constraint, "columns", None)
    among = "" if columns is None else f" of {some(columns) if isinstance(columns, tuple) else columns}"
    match constraint:
        case Proportional() if isinstance(constraint.tolerance, Real) and 0 < float(constraint.tolerance) < 1:
            least = 1 - float(constraint.tolerance)
            return f"each group's share is {figure(least)} to {figure(1 / least, 4)} times its overall share"
        case Proportional():
            return f"each group's share is near its overall share, with tolerance {_each(constraint.tolerance)}"
        case Shares():
            return f"the share of a group is {_between(constraint.lower, constraint.upper, _exact_percent)}"
        case Balance():
            return f"the smallest group{among} ÷ the largest is at least {figure(constraint.ratio)}"
        case Even():
            part = "an even part" if constraint.parts is None else "its set part"
            return f"each group{among} has {part} of its rows, rounded up or down"
        case Together() if constraint.pairs is None:
            return f"rows that share a value of {constraint.column} are all there or all elsewhere"
        case Together():
            return f"the rows of a pair are both there or both elsewhere ({counted(len(constraint.pairs), 'pair')})"
        case Apart():
            return f"there is at most one row of a pair ({counted(len(constraint.pairs), 'pair')})"
        case Radius():
            distance = " ".join(filter(None, [bound(float(constraint.max)), scorecard.distance_unit]))
            return f"every row is within {distance} of the centre"
        case Connected():
            return "the rows form one connected piece"
        case WithOneOf():
            choosers = counted(len(np.unique(constraint.pairs[:, 0])), "row")
            return f"each row that names partners is with at least one of them ({choosers})"
        case Pin():
            return f"each row is in the cluster that {constraint.column} gives it"
        case LeaveOut():
            return _leaving_out(constraint, scorecard)
        case WorstGroup():
            return "the group with the highest mean cost is served as well as possible"
        case OpeningCost():
            each = f"its {constraint.cost}" if isinstance(constraint.cost, str) else "a fixed amount"
            return f"each centre that is used adds {each} to the cost"
        case CenterCounts():
            return f"the number of centres of a {constraint.column} is {_between(constraint.min, constraint.max)}"
        case Diversity():
            return f"no group{among} is more than 1/{figure(constraint.l)} of the cluster"
        case Chromatic():
            return f"no two rows share a value{among}"
        case Total(min=None, max=None):
            return f"the total of {constraint.column} is within {_exact_percent(constraint.tolerance)} of its target"
        case Mean(min=None, max=None):
            return f"the mean of {constraint.column} is within {figure(float(constraint.within))} of the overall mean"
        case Counts():
            return "the counts of groups are exactly those that were given"
        case Linear() if isinstance(constraint.coefficients, Mapping):
            terms = {**constraint.coefficients, "size": constraint.size}
            total = " + ".join(f"{figure(factor)} × {_group(key)}" for key, factor in terms.items() if factor)
            return f"{total.replace('+ -', '− ')} is {_between(constraint.lower, constraint.upper)}"
    own = [_limited(gauge, scorecard) for gauge in scorecard.gauges if gauge.constraint == given]
    return some(dict.fromkeys(own), 4) or repr(constraint)


def _leaving_out(constraint: LeaveOut, scorecard: Scorecard) -> str:
    price = "" if constraint.price is None else ", at a price"
    if constraint.max is None:
        return f"rows may be left out{price}" if price else "as little as possible is left out"
    return f"at most {weight(constraint.max, scorecard)} may be left out{price}"


def weight(amount: float, scorecard: Scorecard) -> str:
    """A size: "3 rows", or "a weight of 3" where rows are weighted."""
    written = figure(amount, 4 if amount % 1 else 8)
    return f"a weight of {written}" if scorecard.weighted else f"{written} row{'s' * (amount != 1)}"


def is_aim(constraint: Constraint) -> bool:
    """Whether labels can neither meet nor break it."""
    return isinstance(constraint, _AIMS) or (isinstance(constraint, LeaveOut) and constraint.max is None)


def _some_of(count: int, total: int, noun: str) -> str:
    """The subject and verb of "1 of the 3 rules is …"."""
    return f"the {noun} is" if total == 1 else f"{count:,} of the {total:,} {noun}s {'is' if count == 1 else 'are'}"


def verdict(scorecard: Scorecard) -> str:
    """One sentence. It says "No violation" only if no soft rule is missed and no row is left out."""
    if not scorecard.constraints:
        return "No rule was given."
    hard = [each for each in scorecard.constraints if not isinstance(each, Soft) and not is_aim(each)]
    wishes = [each for each in scorecard.soft_results if not isinstance(each.soft.rule, Pin)]
    missed = sum(each.total > 0 for each in wishes)
    changes = max((each.n_misses for each in scorecard.soft_results if isinstance(each.soft.rule, Pin)), default=0)
    left, noun = scorecard.rows_left_out, "hard rule" if scorecard.soft_results else "rule"
    caveats = [
        *[f"{_some_of(missed, len(wishes), 'soft rule')} not fully met"] * bool(missed),
        *[f"{counted(changes, 'row')} change{'s' * (changes == 1)} cluster"] * bool(changes),
        *[f"{counted(left, 'row')} {'is' if left == 1 else 'are'} left out"] * bool(left),
    ]
    rest = " and ".join(filter(None, [", ".join(caveats[:-1]), *caveats[-1:]]))
    if scorecard.n_failed:
        broken = sum(map(bool, scorecard.failures.values()))
        text = f"{_some_of(broken, max(len(hard), broken), noun)} broken, in {counted(scorecard.n_failed, 'place')}"
        text += f"; {rest}" * bool(rest)
    elif rest:
        text = f"every {noun} is met, {'but' if missed or left else 'and'} {rest}" if hard else rest
    else:
        text = "no violation: every rule is met"
    return f"{text[0].upper()}{text[1:]}."


def violation(check: Check) -> str:
    def form(value: Any) -> str:
        return _exact_percent(float(value)) if check.measure == "share" else figure(float(value), 10)

    if check.value is None or (check.measure == "size" and not check.value):
        return f"Cluster {check.cluster} is empty."
    low = check.lower is not None and check.value < check.lower
    found = f"is {form(check.value)}, " + (f"below {form(check.lower)}" if low else f"above {form(check.upper)}")
    if check.cluster is None:
        return (
            f"The {'amount left out' if check.measure == 'left out' else measured(check.measure, check.group)} {found}."
        )
    return f"Cluster {check.cluster}: {measured(check.measure, check.group)} {found}."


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
    worst = any(isinstance(each, WorstGroup) for each in scorecard.constraints)
    what = "the highest mean cost of any group, with any prices" if worst else "the cost with all prices"
    return f"{amount(costs.objective, costs.measure)}, {what}."


def _unseen_by_bounds(constraint: Constraint) -> str | None:
    """What to call a rule that the lower bounds leave out."""
    inner, soft = unwrapped(constraint), isinstance(constraint, Soft)
    names = {Connected: "connectedness", Apart: "the pairs kept apart", WithOneOf: "the wishes for partners"}
    if soft:
        names |= {Together: "the soft pairs kept together", Pin: "the changes of cluster"}
    return names.get(type(inner))


def gap(costs: Costs, scorecard: Scorecard) -> str:
    text = f"within {proven_percent(costs.gap)} of the best assignment to these centres."
    unseen = dict.fromkeys(filter(None, map(_unseen_by_bounds, scorecard.constraints)))
    if not unseen or costs.gap <= MENTIONS.closed_gap:
        return text
    return f"{text} This bound leaves out {' and '.join(unseen)}, so a wide gap does not mean a poor result."


def price(findings: Findings) -> str:
    """The cost beside that of the same method with no rules."""
    costs = findings.costs
    assert costs is not None and costs.baseline is not None
    free = costs.baseline.scorecard
    missed = free.n_failed + sum(each.n_misses for each in free.soft_results)
    record = f"breaks them in {counted(missed, 'place')}" if missed else "also meets them"
    other = f"a clustering with no rules, which costs {amount(costs.baseline.cost, costs.measure)} and {record}"
    if findings.scorecard.rows_left_out:
        return f"not comparable, since every row is placed in {other}."
    return f"more than {other}." if costs.price is None else f"{costs.price:,.2%} above {other}."


def proof(costs: Costs) -> str:
    if costs.guarantee is None:
        return "nothing about other centres: the lower bound found was 0."
    floor = (
        ""
        if not costs.lower_bound
        else f" None that meets the rules costs less than about {amount(costs.lower_bound, costs.measure)}."
    )
    return f"within {proven_percent(costs.guarantee - 1)} of the best possible clustering.{floor}"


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
    for each in costs.binding[: MENTIONS.costly_bounds]:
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
    return f"the cost fell by {_fall(costs):.2%} from the first valid answer. A higher --effort searches for longer."


def has_progress(costs: Costs) -> bool:
    """Whether the search did enough to be worth a word."""
    return len(costs.progress) > 1 and costs.progress[-1][0] > 0 and _fall(costs) >= MENTIONS.search_gain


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
        found["Proved"] = proof(costs)
    return found
