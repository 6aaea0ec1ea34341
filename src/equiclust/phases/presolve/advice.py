"""Settings near an impossible request that can be met: another number of clusters, or a looser constraint."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from fractions import Fraction
from functools import singledispatch
from typing import Any

import numpy as np

from equiclust._run import Run
from equiclust.constraints.amounts import Mean, Total
from equiclust.constraints.base import Constraint
from equiclust.constraints.kinds import Balance, Even, Proportional, Size
from equiclust.constraints.limits import EVERYONE
from equiclust.constraints.soft import Soft
from equiclust.constraints.wishes import Pin
from equiclust.model.problem import Request
from equiclust.phases.exact.formulation import SUMMING
from equiclust.phases.presolve.causes import hard_sums, plain_causes
from equiclust.phases.presolve.counts import FeasibleCounts, find_counts, most_clusters, used_rules
from equiclust.phases.presolve.parameters import AdviceParameters, PresolveParameters
from equiclust.phases.rounding.rounding import summed_sides

# Whether the real rows could be packed under another request, within a run's time.
Trial = Callable[[Request, Run], bool]


def advice(request: Request, run: Run, trial: Trial | None, parameters: PresolveParameters) -> str:
    """Sentences with settings that work, and then the rules to make soft. The result may be empty.

    Settings that were tested only on divided rows are ones to "try".
    """
    seconds = min(parameters.advice.seconds, run.until_overdue + parameters.advice.late_seconds)
    adviser = _Adviser(request, Run.brief(seconds), None if request.countable else trial, parameters)
    in_the_way = adviser.in_the_way()
    fixes = adviser.fixes(in_the_way)
    settings = f" {'Use' if adviser.sure else 'Try'} {' or '.join(fixes)}." if fixes else ""
    return settings + soft_advice(in_the_way)


def soft_advice(rules: Sequence[Constraint]) -> str:
    """A sentence that suggests making all of these rules soft, or none if there are no rules."""
    return f" To come as near as possible, use {' and '.join(repr(Soft(rule)) for rule in rules)}." if rules else ""


class _Adviser:
    """`sure` says whether every setting that it found was tested on whole rows."""

    def __init__(self, request: Request, run: Run, trial: Trial | None, parameters: PresolveParameters) -> None:
        self._request, self._run, self._trial = request, run, trial
        self._presolve, self._parameters = parameters, parameters.advice
        self._trial_run = Run.brief(self._parameters.trial_share * run.until_overdue)
        self.sure = request.countable or trial is not None

    def in_the_way(self) -> list[Constraint]:
        """One hard rule without which the request can be met, or else all of them, or none if even that fails."""
        rules, constraints = hard_sums(self._request), self._request.constraints
        for dropped in [*([rule] for rule in rules), rules] if len(rules) > 1 else [rules]:
            kept = tuple(rule for rule in constraints if rule not in dropped)
            # With no hard rule left, the rows need no trial.
            if dropped and self._works(on_rows=len(dropped) < len(rules), constraints=kept):
                return dropped
        return []

    def fixes(self, in_the_way: list[Constraint]) -> list[str]:
        # Looser constraints are sought first, since time may run out; they are listed last.
        constraints = self._request.constraints
        looser = [repr(found) for position in range(len(constraints)) if (found := self._looser(position))]
        fixes = self._other_count() + looser
        if fixes or len(constraints) < 2 or len(in_the_way) != 1:
            return fixes
        return [f"the constraints without {in_the_way[0]!r}"]

    def _works(self, on_rows: bool = True, **changes: Any) -> bool:
        if self._run.overdue():
            return False
        try:
            changed = self._request.changed(**changes)
            if any(plain_causes(changed)):
                return False
            found = find_counts(changed, self._run, self._parameters.branching_seconds, self._presolve)
            if not isinstance(found, FeasibleCounts):
                return False
        except ValueError:
            return False
        if self._trial is None or not on_rows:
            return True
        if not self._trial_run.overdue() and self._trial(changed, self._trial_run):
            return True
        # A trial that was cut short refutes nothing.
        self.sure = self.sure and not self._trial_run.overdue()
        return self._trial_run.overdue()

    def _works_with(self, position: int, *instead: Constraint) -> bool:
        constraints = self._request.constraints
        return self._works(constraints=(*constraints[:position], *instead, *constraints[position + 1 :]))

    def _looser(self, position: int) -> Constraint | None:
        given = self._request.constraints[position]
        forms = (form for form in _loosened(given, self._request, self._parameters) if form != given)
        return next((form for form in forms if self._works_with(position, form)), None)

    def _other_count(self) -> list[str]:
        request = self._request
        # Counts cannot tell whether pins, or rules on sites, hold with another number.
        if any(rule._clusters() or rule._site_columns() or isinstance(rule, Pin) for rule in request.constraints):
            return []
        for count in _fewer(request, self._parameters):
            if self._works(n_clusters=count):
                fewer = f"k {'≤' if self._works(n_clusters=1) else '='} {count:,}"
                return [fewer, "allow_empty"] if not request.allow_empty and self._may_close(count) else [fewer]
        more = (count for count in _more(request, self._parameters) if self._works(n_clusters=count))
        return next(([f"k = {count:,}"] for count in more), [])

    def _may_close(self, count: int) -> bool:
        """Whether empty clusters help, where `count` clusters work. Bounds such as total ÷ k stay those of all k."""
        fewer = self._request.changed(n_clusters=count).rules
        return np.array_equal(fewer.bounds[:, 0], self._request.rules.bounds[:, 0]) or self._works(allow_empty=True)


def _slacks(request: Request, parameters: AdviceParameters) -> list[float]:
    """Ever more room to leave beyond an even division."""
    if request.countable:
        return [0, *parameters.coarse_steps]
    return [step for step in parameters.steps if step >= parameters.packing_slack]


def _fewer(request: Request, parameters: AdviceParameters) -> list[int]:
    """From the most clusters that the lower bounds allow: the next few, and then ever fewer."""
    rules = used_rules(request.changed(allow_empty=False))
    floors = rules.bounds[:, 0] < 0
    filled = (summed_sides(rules)[floors] / rules.bounds[floors, 0]).min() * (1 + SUMMING)
    top = int(min(request.n_clusters - 1, most_clusters(request), filled))
    counts = {*range(top, top - parameters.next_counts, -1)}
    counts |= {int(top / factor) for factor in parameters.count_factors}
    return sorted((count for count in counts if count > 0), reverse=True)


def _more(request: Request, parameters: AdviceParameters) -> list[int]:
    """From the fewest clusters that the upper bounds allow: the next few, and then ever more."""
    rules = request.rules
    caps = rules.bounds[:, 0] > 0
    needed = (summed_sides(rules)[caps] / rules.bounds[caps, 0]).max(initial=0) * (1 - SUMMING)
    least = max(request.n_clusters + 1, math.ceil(needed * (1 + _slacks(request, parameters)[0])))
    counts = {*range(least, least + parameters.next_counts)}
    counts |= {math.ceil(least * factor) for factor in parameters.count_factors}
    # Beyond twice as many, the number of clusters is not what is wrong.
    most = min(2 * least, request.weight_range.count, parameters.most_clusters)
    return sorted(count for count in counts if count <= most)


def _plain(number: Any) -> int | float:
    return int(number) if number == int(number) else float(number)


def _round(number: Any, direction: Callable[[Any], int]) -> int | float:
    """To a whole number, or to three digits if it is small."""
    digits = max(2 - math.floor(math.log10(abs(number))), 0) if number else 0
    return _plain(Fraction(direction(Fraction(number) * 10**digits), 10**digits))


@singledispatch
def _loosened(constraint: Constraint, request: Request, parameters: AdviceParameters) -> Iterator[Constraint]:
    """Ever looser forms of a constraint. For a kind that has none, the advice can still be to drop it."""
    return iter(())


def _with_more_tolerance(constraint: Any, parameters: AdviceParameters) -> Iterator[Constraint]:
    if constraint.tolerance is not None or getattr(constraint, "parts", None):
        floor = constraint.tolerance if isinstance(constraint.tolerance, int | float) else 0
        yield from (replace(constraint, tolerance=step) for step in parameters.steps if step > floor)


@_loosened.register
def _(constraint: Proportional, request: Request, parameters: AdviceParameters) -> Iterator[Constraint]:
    return _with_more_tolerance(constraint, parameters)


@_loosened.register
def _(constraint: Balance, request: Request, parameters: AdviceParameters) -> Iterator[Constraint]:
    totals = request.census.totals
    ratios = [limit for _, limit in request.limits if limit.measure == "ratio" and totals[limit.per]]
    top = min(constraint.ratio, 1, *(totals[limit.group] / totals[limit.per] for limit in ratios))
    for slack in (0, *parameters.steps):
        yield replace(constraint, ratio=math.floor(top * (1 - slack) * 1000) / 1000)


@_loosened.register
def _(constraint: Even, request: Request, parameters: AdviceParameters) -> Iterator[Constraint]:
    columns = list(request.census.table.columns)
    if len(columns) > 1 and constraint.columns is None:
        yield from (replace(constraint, columns=column) for column in columns)
    if constraint.columns is None and constraint.parts is None:
        yield from (Proportional(step) for step in parameters.coarse_steps)


def _widened(bound: Any, sign: int, due: Any, single: Any, k: int, rounded: Callable[..., Any]) -> Any:
    """An upper bound (or a lower, for a sign of −1) moved so that k clusters reach `due` and one of them `single`."""
    outwards = math.ceil if sign > 0 else math.floor
    each = bound if isinstance(bound, tuple) else (bound,)
    if any(one is None or isinstance(one, str) or math.isinf(one) for one in each):
        return bound
    if not isinstance(bound, tuple):
        wanted = sign * max(sign * due / k, sign * single)
        return bound if sign * bound >= sign * wanted else rounded(wanted, outwards)
    # Bounds for each cluster move in proportion to their sizes.
    signed, sizes = sign * np.array(bound, float), np.abs(bound) if any(bound) else np.ones(k)
    for_all = (sign * float(due) - signed.sum()) / sizes.sum()
    for_one = (sign * float(single) - signed.max()) / sizes.max()
    if max(for_all, for_one) <= 0:
        return bound
    return tuple(rounded(sign * one, outwards) for one in (signed + max(for_all, for_one) * sizes).tolist())


def _with_wider_bounds(
    constraint: Any,
    request: Request,
    total: Any,
    extremes: tuple[Any, Any],
    rounded: Callable[..., Any],
    parameters: AdviceParameters,
) -> Iterator[Constraint]:
    """For a bound on a sum. `extremes` are the least and the greatest sum that some cluster must be allowed."""
    k, (least, greatest) = request.n_clusters, extremes
    for step in _slacks(request, parameters):
        slack = Fraction(str(step))
        room = abs(total) * slack
        low = _widened(constraint.min, -1, total - room, least - abs(least) * slack, k, rounded)
        high = _widened(constraint.max, 1, total + room, greatest + abs(greatest) * slack, k, rounded)
        yield replace(constraint, min=low, max=high)
    yield from _with_more_tolerance(constraint, parameters)
    if constraint.tolerance is not None and greatest > 0 and total > 0:
        # One row is so large that its cluster cannot be near an even share.
        yield replace(
            constraint, tolerance=None, parts=None, max=rounded(max(greatest, total / k) * Fraction(11, 10), math.ceil)
        )


@_loosened.register
def _(constraint: Size, request: Request, parameters: AdviceParameters) -> Iterator[Constraint]:
    census = request.census
    total = Fraction(census.totals[EVERYONE])
    heaviest = 0 if request.divisible else Fraction(request.weight_range.heaviest) * census.unit
    rounded = (lambda size, direction: direction(size)) if census.unit == 1 and census.whole else _round
    return _with_wider_bounds(constraint, request, total, (total, heaviest), rounded, parameters)


@_loosened.register
def _(constraint: Total, request: Request, parameters: AdviceParameters) -> Iterator[Constraint]:
    load = request.census.load_at(request.census.position(*constraint._loads()))
    assert load is not None
    total, even = Fraction(load.total), Fraction(load.total) / request.n_clusters
    extremes = (load.least if load.greatest <= 0 else even, load.greatest if load.least >= 0 else even)
    yield from _with_wider_bounds(constraint, request, total, extremes, _round, parameters)
    # Where the total is small beside single values, fractions of it are no room at all.
    for rows in (Fraction(1, 4), 1):
        room = rows * Fraction(max(-load.least, load.greatest))
        low = _widened(constraint.min, -1, total - room * request.n_clusters, even, request.n_clusters, _round)
        high = _widened(constraint.max, 1, total + room * request.n_clusters, even, request.n_clusters, _round)
        if constraint.tolerance is None:
            yield replace(constraint, min=low, max=high)
        else:
            yield Total(constraint.column, _round(even - room, math.floor), _round(even + room, math.ceil))


@_loosened.register
def _(constraint: Mean, request: Request, parameters: AdviceParameters) -> Iterator[Constraint]:
    term = request.census.position(*constraint._loads())
    load = request.census.load_at(term)
    assert load is not None
    mean = Fraction(load.total) / load.weight / request.census.unit
    for step in parameters.coarse_steps:
        # A round margin, and bounds with as many digits as it has.
        margin = Fraction(str(float(f"{step * float(load.greatest - load.least) or step:.1g}")))
        digit = Fraction(10) ** math.floor(math.log10(margin))
        low, high = math.floor((mean - margin) / digit) * digit, math.ceil((mean + margin) / digit) * digit
        yield replace(
            constraint,
            min=None if constraint.min is None else min(constraint.min, _plain(low)),
            max=None if constraint.max is None else max(constraint.max, _plain(high)),
            within=None if constraint.within is None else max(constraint.within, _plain(margin)),
        )
