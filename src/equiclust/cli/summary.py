"""A run's findings as lines for the terminal."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from itertools import islice, takewhile
from typing import Any

import numpy as np

from equiclust._words import counted
from equiclust.cli.text_table import Column, table
from equiclust.constraints.aims import WorstGroup
from equiclust.report import outcomes, wording
from equiclust.report.findings import Costs, Findings
from equiclust.report.gauges import Gauge
from equiclust.report.scorecard import Scorecard

# These limit what the summary lists. The rest is in --json.
_MOST_CLUSTERS = 50  # This many fit on a screen.
_SAMPLE_CLUSTERS = 10  # If there are more, only this many are listed, as examples.
_MOST_COLUMNS = 40  # It limits the groups too. A wider table wraps too often to be read.
_MOST_LINES = 20  # It limits the violations, the breaches of each rule, and the kinds of change.
_MOST_NAMES = 40  # It limits the rows that are named as changing cluster, and those named as left out.
_UNEVEN_COST = 1.25  # A group whose mean cost is this many times the overall one is worth a hint.


def summary(findings: Findings) -> Iterator[str]:
    scorecard, costs = findings.scorecard, findings.costs
    yield from _request(findings)
    yield ""
    yield from _ClusterTable(findings).lines()
    hidden = {
        "clusters": len(scorecard.clusters) - _clusters_shown(scorecard),
        "groups": len(scorecard.groups) - _MOST_COLUMNS,
        "measures": len(scorecard.others) - _MOST_COLUMNS,
    }
    yield from (f"{count:,} more {noun} are listed by --json." for noun, count in hidden.items() if count > 0)
    yield wording.verdict(scorecard) + (" Values out of bounds are marked *." if _marked(scorecard) else "")
    yield from _outcome(findings)
    if costs is None or not findings.has_cost:
        return
    if scorecard.groups and scorecard.constraints and findings.burdens:
        yield ""
        yield from _burden_table(findings, costs)
        yield from _worst_group_hint(findings)
    if lines := wording.binding(findings):
        yield "The limits that cost most, and an estimate of what loosening each by 1% would save:"
        yield from (f"  {line}" for line in lines)


def sentences(findings: Findings) -> list[str]:
    """The summary without its tables."""
    return [*_request(findings), wording.verdict(findings.scorecard), *_outcome(findings)]


def _request(findings: Findings) -> Iterator[str]:
    yield f"{findings.source}: {wording.headline(findings)}"
    if findings.costs is not None:
        yield f"Features: {wording.features(findings.units, findings.costs.measure)}"
    if findings.made_alike:
        yield f"Made alike: {wording.some(findings.units.columns)}"
    yield from (status.sentence for status in outcomes.rule_statuses(findings))


def _outcome(findings: Findings) -> Iterator[str]:
    """What is broken, what is not met, who changes, who is left out, and the costs."""
    scorecard = findings.scorecard
    yield from _listed(map(wording.violation, scorecard.violations(_MOST_LINES)), scorecard.n_failed)
    for result in outcomes.missed_rules(findings):
        yield f"{outcomes.shortfall(result).removesuffix('.')}: {wording.rule(result.soft, scorecard)}."
        yield from (f"  {line}" for line in outcomes.misses(result, findings, _MOST_LINES))
    if findings.old_plan is not None:
        yield outcomes.changes_in_short(findings)
        changes = outcomes.changes(findings, _MOST_NAMES)
        moves = (f"From {each.old} to {each.new}: {_rows(each.names, each.n_rows)}." for each in changes)
        yield from _listed(moves, len(changes))
    if scorecard.rows_left_out:
        yield f"Left out: {_rows(outcomes.left_out_names(findings, _MOST_NAMES), scorecard.rows_left_out)}."
        for group, size, left_out in outcomes.left_out_by_group(scorecard, _MOST_COLUMNS)[:-1]:
            part = f" ({wording.percent(left_out / size)})" if size else ""
            yield f"  {group}: {wording.weight(float(left_out), scorecard)} of {wording.figure(size, 8)}{part}."
    if findings.has_cost:
        yield from (f"{heading}: {text}" for heading, text in wording.cost_lines(findings).items())
    if findings.made_alike:
        yield wording.likeness(findings)


def _listed(lines: Iterable[str], total: int) -> Iterator[str]:
    yield from (f"  {line}" for line in islice(lines, _MOST_LINES))
    if total > _MOST_LINES:
        yield f"  … and {total - _MOST_LINES:,} more."


def _rows(names: Sequence[str], total: int) -> str:
    """A number of rows, with the names of the first."""
    shown = ", ".join(wording.shortened(name, 40) for name in names) + ", …" * (total > len(names))
    return counted(total, "row") + (f" ({shown})" if names else "")


def _worst_group_hint(findings: Findings) -> Iterator[str]:
    *groups, everyone = findings.burdens
    worst = max((each for each in groups if each.cost > 0), key=lambda each: each.cost, default=None)
    if worst is None or any(isinstance(each, WorstGroup) for each in findings.scorecard.constraints):
        return
    if worst.cost >= _UNEVEN_COST * everyone.cost:
        yield (
            f"The mean cost of {worst.group} is {worst.cost / everyone.cost:.1f} times that of all rows. "
            "To serve the worst-off group as well as possible, give --worst-group."
        )


def _clusters_shown(scorecard: Scorecard) -> int:
    """All of them if they fit on a screen, and otherwise just enough to show what they are like."""
    return _MOST_CLUSTERS if len(scorecard.clusters) <= _MOST_CLUSTERS else _SAMPLE_CLUSTERS


def _marked(scorecard: Scorecard) -> bool:
    return not (scorecard.share_held.all() and all(gauge.held.all() for gauge in scorecard.gauges))


def _group_name(column: object, value: object) -> str:
    return f"{wording.shortened(column, 16)}={wording.shortened(value, 30)}"


def _burden_table(findings: Findings, costs: Costs) -> Iterator[str]:
    *groups, everyone = findings.burdens
    shown, unit = [*groups[:_MOST_COLUMNS], everyone], f" ({costs.measure.unit})" if costs.measure.unit else ""
    columns = [
        ["not at nearest centre", *(wording.percent(each.moved) for each in shown)],
        [f"mean cost{unit}", *(wording.mean_cost(each.cost, costs.measure) for each in shown)],
        ["if all were at the nearest", *(wording.mean_cost(each.nearest_cost, costs.measure) for each in shown)],
    ]
    names = ["group", *(_group_name(each.column, each.value) for each in shown[:-1]), "all"]
    return table(names, [[column] for column in columns])


class _ClusterTable:
    """Each column is a heading, the clusters, all rows, and the two bounds."""

    def __init__(self, findings: Findings) -> None:
        self._findings, self._scorecard = findings, findings.scorecard
        self._shown = _clusters_shown(findings.scorecard)
        self._blank = " " if _marked(findings.scorecard) else ""

    def lines(self) -> Iterator[str]:
        scorecard = self._scorecard
        blocks = []
        if scorecard.weighted:
            blocks.append([self._plain("rows", scorecard.rows, "{:,}".format, f"{self._findings.rows:,}")])
        blocks.append(list(self._gauge("weight" if scorecard.weighted else "rows", scorecard.size)))
        for gauge in scorecard.others[:_MOST_COLUMNS]:
            blocks.append(list(self._gauge(wording.shortened(wording.heading(gauge, scorecard), 48), gauge)))
        single = *self._shares(), *self._means(), *self._centers()
        blocks += [[column] for column in single]
        names = (wording.shortened(name, 30) for name in scorecard.clusters[: self._shown])
        footer = ["all", "at least", "at most"]
        return table(["cluster", *names, *footer], blocks, len(footer))

    def _plain(self, heading: str, values: Any, form: Callable[..., str], overall: str = "") -> Column:
        return [heading, *map(form, values[: self._shown]), overall, "", ""]

    def _marked_column(
        self, heading: str, values: np.ndarray, held: np.ndarray, below: Sequence[float], form: Callable[..., str]
    ) -> Column:
        blank = self._blank
        cells = [form(value) + (blank if ok else "*") for value, ok in zip(values[: self._shown], held, strict=False)]
        return [heading + blank, *cells, *(form(value) + blank for value in below)]

    def _gauge(self, heading: str, gauge: Gauge) -> Iterator[Column]:
        """Bounds that differ from cluster to cluster get columns of their own."""
        form = partial(wording.reading, gauge)
        yield self._marked_column(heading, gauge.values, gauge.held, [gauge.overall, *gauge.common_bounds], form)
        for name, side, common in zip(("at least", "at most"), gauge.bounds, gauge.common_bounds, strict=True):
            if np.isnan(common) and not np.isnan(side).all():
                yield self._plain(name, side, form)

    def _shares(self) -> Iterator[Column]:
        scorecard = self._scorecard
        shares, overall = scorecard.shares, scorecard.overall_shares
        for group in takewhile(lambda group: group < _MOST_COLUMNS, scorecard.groups_with_shares):
            below, held = [overall[group], *scorecard.share_bounds[:, group]], scorecard.share_held[:, group]
            yield self._marked_column(
                _group_name(*scorecard.groups[group]), shares[:, group], held, below, wording.percent
            )

    def _means(self) -> Iterator[Column]:
        profile, units = self._findings.profile, self._findings.units
        if profile is None or not self._findings.made_alike:
            return
        means, overall = units.restored(profile.means), units.restored(profile.overall)
        bounded = {wording.heading(gauge, self._scorecard) for gauge in self._scorecard.others}
        for at, name in enumerate(units.names[:_MOST_COLUMNS]):
            if f"mean of {name}" in bounded:
                continue
            form: Any = wording.percent if units.one_hot[at] else partial(wording.figure, digits=5)
            heading = wording.shortened(name if units.one_hot[at] else f"mean of {name}", 48)
            yield self._plain(heading, means[:, at], form, form(overall[at]))

    def _centers(self) -> Iterator[Column]:
        costs, units = self._findings.costs, self._findings.units
        if costs is not None and costs.center_names is not None:
            if list(costs.center_names) != list(map(str, self._scorecard.clusters)):
                yield self._plain("centre", costs.center_names, lambda name: wording.shortened(name or "-", 30))
        elif costs is not None and costs.center_rows is not None:
            heading = "centre (candidate)" if costs.among_candidates else "centre (row)"
            yield self._plain(heading, costs.center_rows, lambda row: f"{row:,}" if row else "fixed")
        if costs is not None and costs.centers is not None and units.coordinates:
            yield self._plain(
                "centre (degrees)", units.restored(costs.centers), lambda at: "{:.4f}, {:.4f}".format(*at)
            )
