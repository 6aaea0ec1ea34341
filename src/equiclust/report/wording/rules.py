"""What each rule asks, the verdict on them all, and each violation, in words."""

from collections.abc import Iterator, Mapping
from numbers import Real
from typing import Any

import numpy as np

from equiclust._words import counted
from equiclust.constraints.aims import LeaveOut, WorstGroup
from equiclust.constraints.amounts import Mean, Total
from equiclust.constraints.audit import Check
from equiclust.constraints.base import Constraint
from equiclust.constraints.kinds import Balance, Chromatic, Counts, Diversity, Even, Linear, Proportional, Shares
from equiclust.constraints.relations import Apart, Connected, Radius, Together
from equiclust.constraints.site_rules import CenterCounts, OpeningCost
from equiclust.constraints.sizes import Size
from equiclust.constraints.soft import Soft, unwrapped
from equiclust.constraints.wishes import Pin, WithOneOf
from equiclust.report.gauges import Gauge
from equiclust.report.scorecard import Scorecard
from equiclust.report.wording.numbers import bound, exact_percent, figure, some, told_apart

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
_OF_THE_WHOLE = (Even, Together, Apart, WithOneOf, Pin, LeaveOut, WorstGroup, OpeningCost, CenterCounts)
# These only set what is aimed at, so labels can neither meet nor break them.
_AIMS = (WorstGroup, OpeningCost)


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


def _bound_or_column(given: Any) -> str:
    return f"its site's {given}" if isinstance(given, str) else bound(float(given))


def measured(measure: str, group: str) -> str:
    """What a check measures: "total of kg"."""
    return _MEASURES.get(measure, measure) + (f" of {group}" if group else "")


def heading(gauge: Gauge, scorecard: Scorecard) -> str:
    unit = scorecard.distance_unit if gauge.measure == "radius" else None
    return measured(gauge.measure, gauge.group) + (f" ({unit})" if unit else "")


def reading(gauge: Gauge, value: float) -> str:
    """A gauge's value or bound. Sums get the digits that they may have been written with."""
    return figure(value, 5 if gauge.measure in ("mean", "radius") else 8)


def _limited(gauge: Gauge, scorecard: Scorecard) -> str:
    sides = []
    for side, common in zip(gauge.bounds, gauge.common_bounds, strict=True):
        sides.append(None if np.isnan(side).all() else tuple(side) if np.isnan(common) else float(common))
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
            return f"the share of a group is {_between(constraint.lower, constraint.upper, exact_percent)}"
        case Balance():
            return f"the smallest group{among} ÷ the largest is at least {figure(constraint.ratio)}"
        case Even():
            ratio = constraint.parts and " : ".join(map(figure, constraint.parts))
            how = f"in the proportions {ratio}" if ratio else "evenly"
            return f"each group{among} is spread {how} over the clusters"
        case Together() if constraint.pairs is None:
            return f"rows that share a value of {constraint.column} are kept together"
        case Together() | Apart():
            count, how = len(constraint.pairs), "apart" if isinstance(constraint, Apart) else "together"
            return f"{counted(count, 'pair')} of rows {'is' if count == 1 else 'are'} kept {how}"
        case Radius():
            distance = " ".join(filter(None, [bound(float(constraint.max)), scorecard.distance_unit]))
            return f"every row is within {distance} of the centre"
        case Connected():
            return "the rows form one connected piece"
        case WithOneOf():
            return "each row that names partners is with at least one of them"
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
            return f"the number of centres with each {constraint.column} is {_between(constraint.min, constraint.max)}"
        case Diversity():
            return f"no group{among} is more than 1/{figure(constraint.l)} of the cluster"
        case Chromatic():
            return f"no two rows share a value{among}"
        case Size(tolerance=None, parts=None) | Total(tolerance=None) if constraint._site_columns():
            what = f"total of {constraint.column}" if isinstance(constraint, Total) else "size"
            return f"the {what} is {_between(constraint.min, constraint.max, _bound_or_column)}"
        case Total(min=None, max=None):
            return f"the total of {constraint.column} is within {exact_percent(constraint.tolerance)} of its target"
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
        least = "as little weight as possible is" if scorecard.weighted else "as few rows as possible are"
        return f"rows may be left out{price}" if price else f"{least} left out"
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
    if count == total:
        return f"the {noun} is" if total == 1 else f"the {total:,} {noun}s are"
    return f"{count:,} of the {total:,} {noun}s {'is' if count == 1 else 'are'}"


def _caveats(scorecard: Scorecard) -> Iterator[str]:
    """What a verdict has to say beside the hard rules. A soft pin that is missed is a row that changes cluster."""
    wishes = [each.n_misses for each in scorecard.soft_results if not isinstance(each.soft.rule, Pin)]
    if missed := sum(map(bool, wishes)):
        yield f"{_some_of(missed, len(wishes), 'soft rule')} not fully met"
    if changes := scorecard.n_changes:
        yield "1 row changes cluster" if changes == 1 else f"{changes:,} rows change cluster"
    if left := scorecard.rows_left_out:
        yield "1 row is left out" if left == 1 else f"{left:,} rows are left out"


def verdict(scorecard: Scorecard) -> str:
    """One sentence. It says "No violation" only if no soft rule is missed and no row is left out."""
    if not scorecard.constraints:
        return "No rule was given."
    hard = [each for each in scorecard.constraints if not isinstance(each, Soft) and not is_aim(each)]
    noun, caveats = "hard rule" if scorecard.soft_results else "rule", list(_caveats(scorecard))
    rest = " and ".join(filter(None, [", ".join(caveats[:-1]), *caveats[-1:]]))
    if scorecard.n_failed:
        broken = sum(map(bool, scorecard.failures.values()))
        text = f"{_some_of(broken, max(len(hard), broken), noun)} broken, in {counted(scorecard.n_failed, 'place')}"
        text = f"{text}; {rest}" if rest else text
    elif rest:
        text = f"every {noun} is met, but {rest}" if hard else rest
    else:
        text = "no violation: every rule is met"
    return f"{text[0].upper()}{text[1:]}."


def violation(check: Check) -> str:
    if check.value is None or (check.measure == "size" and not check.value):
        return f"Cluster {check.cluster} is empty."
    low = check.lower is not None and check.value < check.lower
    limit: Any = check.lower if low else check.upper
    factor, unit = (100, "%") if check.measure == "share" else (1, "")
    value, passed = told_apart(float(factor * check.value), float(factor * limit))
    found = f"is {value}{unit}, {'below' if low else 'above'} {passed}{unit}"
    what = "amount left out" if check.measure == "left out" else measured(check.measure, check.group)
    return f"The {what} {found}." if check.cluster is None else f"Cluster {check.cluster}: {what} {found}."
