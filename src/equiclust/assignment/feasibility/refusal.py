"""Refusing an impossible request: what is at fault, and a setting that works."""

import math
from collections.abc import Iterator
from dataclasses import replace
from fractions import Fraction
from typing import Any

import numpy as np

from equiclust._errors import InfeasibleError, TimeLimitError
from equiclust._row_names import row_name
from equiclust._run import OutOfTime, Run
from equiclust.assignment.feasibility.counts import FeasibleCounts, Impossible, find_counts, most_clusters, used_rules
from equiclust.constraints.base import Constraint
from equiclust.constraints.exact import show
from equiclust.constraints.kinds import Balance, Proportional, Size
from equiclust.constraints.limits import EVERYONE, Limit
from equiclust.problem.problem import Request

# Seconds for deciding feasibility when the caller set no limit, and for finding settings that work.
_PATIENCE, _ADVICE, _LATE_ADVICE = 60.0, 3.0, 0.5
_TOLERANCES = (0.001, 0.002, 0.005, 0.01, 0.02, 0.05, 0.1, 0.15, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9)


def require_counts(request: Request, run: Run) -> FeasibleCounts:
    """Counts that meet the request, or the error that says why there are none."""
    if cause := next(_plain_causes(request), None):
        raise refusal(request, run, cause)
    try:
        feasible = find_counts(request, run, patience(run))
    except Impossible:
        raise refusal(request, run, _subtle_cause(request)) from None
    except OutOfTime:
        feasible = None
    if feasible is None:
        raise TimeLimitError(
            f"No clustering that meets the constraints was found in {run.elapsed:.1f} s, and none was ruled out. "
            f"Raise time_limit.{_advice(request, run, 'Or use')}"
        )
    return feasible


def patience(run: Run) -> float:
    """How long to look for any valid answer. A tight time limit still leaves a moment for that."""
    return _PATIENCE if math.isinf(run.time_limit) else run.until_overdue


def refusal(request: Request, run: Run, cause: str) -> InfeasibleError:
    # With rows of different weights, settings are only tested on the divisible problem.
    return InfeasibleError(f"{cause}.{_advice(request, run, 'Use' if request.countable else 'Try')}")


def unpackable(request: Request, run: Run) -> InfeasibleError:
    """The refusal for rows that would fit only if they were divided."""
    listed, k = " and ".join(map(repr, request.constraints)), request.n_clusters
    return refusal(request, run, f"Rows of these weights cannot be packed whole into {k:,} clusters under {listed}")


def _percent(share: Any) -> str:
    return f"{100 * float(share):.4g}%"


def _plain_causes(request: Request) -> Iterator[str]:
    """Faults that one limit and the totals show by themselves."""
    census, k, noun = request.census, request.n_clusters, request.census.noun
    label, totals = census.table.label, census.totals
    rows = census.table.by_group(census.rows if not request.divisible else census.units)
    for constraint, limit in request.limits:
        lower, upper = limit.bounds(0)
        group = limit.group
        if limit.measure == "rows":
            if rows[group] > k:
                yield f"Group {label(group)} has {rows[group]:,} rows, but {k:,} clusters can hold only one each"
        elif limit.per is None:
            yield from _summed_causes(request, constraint, limit)
        elif limit.measure == "ratio" and lower and totals[group] < lower * totals[limit.per]:
            small, large = totals[group], totals[limit.per]
            yield (
                f"{constraint!r} cannot hold in every cluster: in the whole data, {label(group)} ÷ {label(limit.per)} "
                f"is only {show(small)} ÷ {show(large)} = {float(small / large):.4g}"
            )
        elif limit.measure == "share" and not (lower or 0) <= census.share(group) <= (1 if upper is None else upper):
            short = census.share(group) < (lower or 0)
            bound = f"at least {_percent(lower)}" if short else f"at most {_percent(upper)}"
            yield (
                f"Group {label(group)} is {_percent(census.share(group))} of the data ({show(totals[group])} of "
                f"{show(totals[EVERYONE])} {noun}), so it cannot be {bound} of every cluster"
            )
        elif lower and rows[group] < k and not request.allow_empty and (limit.measure == "share" or totals[group]):
            yield f"Group {label(group)} has {_many(rows[group], 'row')}, too few for {k:,} clusters"


def _many(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def _summed_causes(request: Request, constraint: Constraint, limit: Limit) -> Iterator[str]:
    census, k, noun = request.census, request.n_clusters, request.census.noun
    have = sum(census.totals[group] * factor for group, factor in limit.terms.items())
    lowers, uppers = zip(*(limit.bounds(cluster) for cluster in range(k)), strict=True)
    if limit.measure == "count":
        if sum(lowers) != have:
            yield (
                f"The counts for group {census.table.label(limit.group)} add up to {show(sum(lowers))}, but it has "
                f"{show(have)} {noun}. Make each column of the matrix add up to its group's total"
            )
        return
    if limit.measure == "size" and None not in uppers and not request.divisible:
        heaviest = Fraction(request.weight_range.heaviest) * census.unit
        if heaviest > max(uppers):
            row = row_name(request.weight_range.heaviest_row, capital=True)
            yield f"{row} weighs {show(heaviest)}, more than a cluster may hold ({show(max(uppers))})"
    for bounds, sign, word, verb in ((uppers, 1, "at most", "hold"), (lowers, -1, "at least", "need")):
        if None in bounds:
            continue
        reach = sum(max(sign * bound, 0) if request.allow_empty else sign * bound for bound in bounds)
        if reach >= sign * have:
            continue
        each = f"of {word} {show(bounds[0])}" if len(set(bounds)) == 1 else f"of {word} the given sizes"
        if limit.measure == "size":
            verbs = verb + "s" * (k == 1)
            yield f"{_many(k, 'cluster')} {each} {verbs} {show(sign * reach)} {noun}, but there are {show(have)}"
        else:
            due = f"{word} {show(sign * reach)}"
            yield f"Over {k:,} clusters, {constraint!r} must add up to {due}, but the data has {show(have)}"


def _subtle_cause(request: Request) -> str:
    census, k, given, rules = request.census, request.n_clusters, request.rules, used_rules(request)
    listed = " and ".join(map(repr, request.constraints))
    if not request.allow_empty and k > request.weight_range.count and not request.divisible:
        return f"There are {request.weight_range.count:,} rows of positive weight, too few for {k:,} clusters"
    shared = [limit.group for _, limit in request.limits if limit.per is not None and limit.lower]
    rarest = min(shared, key=lambda group: census.totals[group], default=None)
    about = "" if rarest is None else f" (group {census.table.label(rarest)} has {show(census.totals[rarest])})"
    if (rules.least > np.maximum(given.least, 1)).any():
        if (rules.least > rules.most).any():
            most = Fraction(rules.most[(rules.least > rules.most).argmax()]) * census.unit
            return f"No cluster of at most {show(most)} {census.noun} can meet {listed} in whole numbers{about}"
        if rules.least.sum() > rules.total and not request.allow_empty:
            least, needed = (show(Fraction(size) * census.unit) for size in (rules.least.min(), rules.least.sum()))
            return (
                f"In whole numbers, only clusters of at least {least} {census.noun} can meet {listed}{about}; "
                f"{k:,} of them need {needed}, but there are {show(census.totals[EVERYONE])}"
            )
    count = "at most " * request.allow_empty + _many(k, "cluster")
    return f"No division of the {show(census.totals[EVERYONE])} {census.noun} into {count} meets {listed}{about}"


def _advice(request: Request, run: Run, verb: str) -> str:
    """A sentence with settings for which counts were found."""
    run = Run.brief(min(_ADVICE, run.until_overdue + _LATE_ADVICE))

    def works(**changes: Any) -> bool:
        if run.overdue():
            return False
        try:
            changed = request.changed(**changes)
            return not any(_plain_causes(changed)) and find_counts(changed, run, 0.2) is not None
        except (Impossible, OutOfTime, ValueError):
            return False

    def with_one(position: int, *constraint: Constraint) -> bool:
        return works(constraints=(*request.constraints[:position], *constraint, *request.constraints[position + 1 :]))

    fixes = []
    k = request.n_clusters
    if not any(constraint._clusters() for constraint in request.constraints):
        fewer = next((count for count in _fewer(request) if works(n_clusters=count)), None)
        more = None if fewer else next((count for count in _more(request) if works(n_clusters=count)), None)
        if fewer:
            fixes += [f"k {'≤' if works(n_clusters=1) else '='} {fewer:,}"] + ["allow_empty"] * (
                not request.allow_empty
            )
        elif more:
            fixes.append(f"k = {more:,}")
    for position, constraint in enumerate(request.constraints):
        looser = next((other for other in _looser(constraint, request, k) if with_one(position, other)), None)
        if looser is not None:
            fixes.append(repr(looser))
        elif not fixes and len(request.constraints) > 1 and with_one(position):
            fixes.append(f"the constraints without {constraint!r}")
    return f" {verb} {' or '.join(fixes)}." if fixes else " Loosen the constraints."


def _fewer(request: Request) -> list[int]:
    rules = used_rules(request.changed(allow_empty=False))
    top = int(min(request.n_clusters - 1, most_clusters(request), rules.total // rules.least.max()))
    return sorted({*range(top, top - 6, -1), *(int(top * 0.8**step) for step in range(40))} & {*range(1, top + 1)})[
        ::-1
    ]


def _more(request: Request) -> list[int]:
    rows = request.census.table.by_group(request.census.rows)
    needed = [rows[limit.group] for _, limit in request.limits if limit.measure == "rows"]
    least = int(
        max(request.n_clusters + 1, request.rules.total / max(request.rules.most.max(), 1) + 1 - 1e-9, 0, *needed)
    )
    return [count for count in range(least, least + 3) if count <= min(request.weight_range.count, 10_000)]


def _looser(constraint: Constraint, request: Request, k: int) -> Iterator[Constraint]:
    """Ever looser forms of a constraint."""
    total = request.census.totals[EVERYONE]
    if isinstance(constraint, Proportional):
        floor = constraint.tolerance if isinstance(constraint.tolerance, int | float) else 0
        yield from (Proportional(tolerance) for tolerance in _TOLERANCES if tolerance > floor)
    elif isinstance(constraint, Balance):
        totals = request.census.totals
        ratios = [
            totals[limit.group] / totals[limit.per]
            for _, limit in request.limits
            if limit.measure == "ratio" and totals[limit.per]
        ]
        top = min(constraint.ratio, *ratios, 1)
        yield from (
            replace(constraint, ratio=math.floor(top * (1 - slack) * 1000) / 1000) for slack in (0, *_TOLERANCES)
        )
    elif isinstance(constraint, Size) and not constraint._clusters():
        heaviest = 0 if request.divisible else request.weight_range.heaviest * request.census.unit
        for slack in (0, *_TOLERANCES[3:]):
            least = constraint.min and min(constraint.min, math.floor(total / k * (1 - slack)))
            most = (
                None
                if constraint.max is None
                else max(constraint.max, math.ceil(max(total / k, heaviest) * (1 + slack)))
            )
            if Size(least, most) != constraint:
                yield Size(least, most)
