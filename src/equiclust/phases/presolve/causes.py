"""Why a request cannot be met, in the user's terms."""

from collections.abc import Iterator
from fractions import Fraction
from typing import Any

import numpy as np

from equiclust._row_names import row_name
from equiclust.constraints.base import Constraint
from equiclust.constraints.exact import show
from equiclust.constraints.limits import EVERYONE, Limit
from equiclust.model.problem import Request
from equiclust.phases.presolve.counts import used_rules


def _percent(share: Any) -> str:
    return f"{100 * float(share):.4g}%"


def _many(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def hard_sums(request: Request) -> list[Constraint]:
    """The constraints that set a hard limit on some sum. Only those can leave a request without counts."""
    return list({id(rule): rule for rule, _ in request.limits}.values())


def _listed(request: Request) -> str:
    return " and ".join(map(repr, hard_sums(request) or request.constraints))


def _clusters(request: Request) -> str:
    return ("at most " if request.allow_empty else "") + _many(request.n_clusters, "cluster")


def plain_causes(request: Request) -> Iterator[str]:
    """Faults that one limit and the totals show by themselves."""
    for constraint, limit in request.limits:
        if limit.measure == "rows":
            yield from _too_many_rows(request, limit)
        elif limit.measure == "count":
            yield from _wrong_counts(request, limit)
        elif limit.measure == "mean":
            yield from _wrong_mean(request, limit)
        elif limit.per is not None:
            yield from _wrong_share(request, constraint, limit)
        else:
            yield from _row_too_large(request, limit)
            yield from _wrong_sum(request, constraint, limit)


def _rows_in(request: Request, group: int) -> int:
    census = request.census
    return census.table.by_group(census.units if request.divisible else census.rows)[group]


def _bounds(request: Request, limit: Limit) -> tuple[tuple, tuple]:
    """Every cluster's lower bound, and every cluster's upper bound."""
    k = request.n_clusters
    lowers, uppers = (side if isinstance(side, tuple) else (side,) * k for side in (limit.lower, limit.upper))
    return lowers, uppers


def _too_many_rows(request: Request, limit: Limit) -> Iterator[str]:
    rows, k = _rows_in(request, limit.group), request.n_clusters
    if rows > k:
        yield f"Group {request.census.label(limit.group)} has {rows:,} rows, but {k:,} clusters can hold only one each"


def _wrong_counts(request: Request, limit: Limit) -> Iterator[str]:
    census, asked = request.census, sum(_bounds(request, limit)[0])
    if asked != census.totals[limit.group]:
        yield (
            f"The counts for group {census.label(limit.group)} add up to {show(asked)}, but it has "
            f"{show(census.totals[limit.group])} {census.noun}. "
            "Make each column of the matrix add up to its group's total"
        )


def _wrong_mean(request: Request, limit: Limit) -> Iterator[str]:
    assert limit.per is not None
    totals, (lower, upper) = request.census.totals, limit.bounds(0)
    mean = Fraction(totals[limit.group]) / totals[limit.per]
    cause = f"The mean of {request.census.label(limit.group)} over all rows is {float(mean):,.6g}, so it cannot be"
    if lower is not None and mean < lower:
        yield f"{cause} at least {show(lower)} in every cluster"
    elif upper is not None and mean > upper:
        yield f"{cause} at most {show(upper)} in every cluster"


def _wrong_share(request: Request, constraint: Constraint, limit: Limit) -> Iterator[str]:
    census, group, (lower, upper) = request.census, limit.group, limit.bounds(0)
    assert limit.per is not None
    part, whole, share = census.totals[group], census.totals[limit.per], census.share(group)
    if limit.measure == "ratio" and lower and part < lower * whole:
        yield (
            f"{constraint!r} cannot hold in every cluster: in the whole data, {census.label(group)} ÷ "
            f"{census.label(limit.per)} is only {show(part)} ÷ {show(whole)} = {float(part / whole):.4g}"
        )
    elif limit.measure == "share" and not (lower or 0) <= share <= (1 if upper is None else upper):
        bound = f"at least {_percent(lower)}" if share < (lower or 0) else f"at most {_percent(upper)}"
        yield (
            f"Group {census.label(group)} is {_percent(share)} of the data ({show(part)} of {show(whole)} "
            f"{census.noun}), so it cannot be {bound} of every cluster"
        )
    elif lower and not request.allow_empty and (limit.measure == "share" or part):
        rows, k = _rows_in(request, group), request.n_clusters
        if rows < k:
            yield f"Group {census.label(group)} has {_many(rows, 'row')}, too few for {k:,} clusters"


def _row_too_large(request: Request, limit: Limit) -> Iterator[str]:
    """A row that no cluster can take. Where values have both signs, others might make up for it."""
    census, (lowers, uppers) = request.census, _bounds(request, limit)
    if limit.measure == "size" and None not in uppers and not request.divisible:
        heaviest = Fraction(request.weight_range.heaviest) * census.unit
        if heaviest > max(uppers) * (1 + Fraction(1, 10**15)):
            row = row_name(request.weight_range.heaviest_row, capital=True)
            yield f"{row} weighs {show(heaviest)}, more than a cluster may hold ({show(max(uppers))})"
    elif limit.measure == "total" and (load := census.load_at(limit.group)):
        column = census.label(limit.group)
        if None not in uppers and load.least >= 0 and load.greatest > max(*uppers, 0):
            row = row_name(load.greatest_row, capital=True)
            yield f"{row} has {column} of {show(load.greatest)}, more than a cluster may hold ({show(max(uppers))})"
        if None not in lowers and load.greatest <= 0 and load.least < min(*lowers, 0):
            row = row_name(load.least_row, capital=True)
            yield f"{row} has {column} of {show(load.least)}, below a cluster's least total ({show(min(lowers))})"


def _wrong_sum(request: Request, constraint: Constraint, limit: Limit) -> Iterator[str]:
    """The clusters' bounds, added up, miss the whole data's figure."""
    census, k, (lowers, uppers) = request.census, request.n_clusters, _bounds(request, limit)
    have = sum(census.totals[term] * factor for term, factor in limit.terms.items())
    for bounds, sign, side, verb in ((uppers, 1, "at most", "hold"), (lowers, -1, "at least", "need")):
        if None in bounds:
            continue
        # An empty cluster adds 0, whatever its bound.
        due = sign * sum(max(sign * bound, 0) if request.allow_empty else sign * bound for bound in bounds)
        if sign * have <= sign * due:
            continue
        alike, verbs = len(set(bounds)) == 1, verb + "s" if k == 1 else verb
        if limit.measure == "size":
            each = f"of {side} {show(bounds[0]) if alike else 'the given sizes'}"
            yield f"{_many(k, 'cluster')} {each} {verbs} {show(due)} {census.noun}, but there are {show(have)}"
        elif limit.measure == "total":
            column = census.label(limit.group)
            each = f"with {column} of {side} {show(bounds[0]) if alike else 'the given totals'}"
            yield f"{_many(k, 'cluster')} {each} {verbs} {show(due)} in all, but {column} adds up to {show(have)}"
        else:
            reached = f"{side} {show(due)}, but the data has {show(have)}"
            yield f"Over {k:,} clusters, {constraint!r} must add up to {reached}"


def subtle_cause(request: Request) -> str:
    """For a request that has no plain cause, and yet no counts."""
    census, k, given, rules = request.census, request.n_clusters, request.rules, used_rules(request)
    listed = _listed(request)
    if not request.allow_empty and k > request.weight_range.count and not request.divisible:
        return f"There are {request.weight_range.count:,} rows of positive weight, too few for {k:,} clusters"
    shared = [limit.group for _, limit in request.limits if limit.measure in ("share", "ratio") and limit.lower]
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
    everything = f"{show(census.totals[EVERYONE])} {census.noun}"
    return f"No division of the {everything} into {_clusters(request)} meets {listed}{about}"


def packing_cause(request: Request) -> str:
    """For rows that would fit only if they were divided."""
    rows = "These rows" if request.census.loads else "Rows of these weights"
    return f"{rows} cannot be packed whole into {_clusters(request)} under {_listed(request)}"
