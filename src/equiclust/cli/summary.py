"""A run's findings as lines for the terminal."""

import shutil
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
from rich.cells import cell_len

from equiclust.cli.failures import printable
from equiclust.report import wording
from equiclust.report.findings import Costs, Findings
from equiclust.report.gauges import Gauge
from equiclust.report.scorecard import Scorecard

_MOST_CLUSTERS, _MOST_COLUMNS, _MOST_VIOLATIONS = 50, 40, 20
_FEW_CLUSTERS = 10


def summary(findings: Findings) -> Iterator[str]:
    scorecard, costs = findings.scorecard, findings.costs
    yield f"{findings.source}: {wording.headline(findings)}"
    if costs is not None:
        yield f"Features: {wording.features(findings.units, costs.measure)}"
    for constraint in scorecard.constraints:
        yield wording.rule_sentence(constraint, scorecard)
    yield ""
    yield from table(_ClusterTable(findings).columns())
    hidden = {
        "clusters": len(scorecard.clusters) - _clusters_shown(scorecard),
        "groups": len(scorecard.groups) - _MOST_COLUMNS,
        "measures": len(scorecard.others) - _MOST_COLUMNS,
    }
    yield from (f"{count:,} more {noun} are listed by --json." for noun, count in hidden.items() if count > 0)
    yield wording.verdict(scorecard) + (" Values out of bounds are marked *." if _marked(scorecard) else "")
    yield from (f"  {wording.violation(check)}" for check in scorecard.violations(_MOST_VIOLATIONS))
    if scorecard.n_failed > _MOST_VIOLATIONS:
        yield f"  … and {scorecard.n_failed - _MOST_VIOLATIONS:,} more."
    if costs is None or not findings.has_cost:
        return
    yield from (f"{heading}: {text}" for heading, text in wording.cost_lines(findings).items())
    if scorecard.groups and scorecard.constraints and findings.burdens:
        yield ""
        yield from table(_burden_columns(findings, costs))
    if lines := wording.binding(findings):
        yield "The limits that cost most, and an estimate of what loosening each by 1% would save:"
        yield from (f"  {line}" for line in lines)


def _clusters_shown(scorecard: Scorecard) -> int:
    """All of them if they fit on a screen, and otherwise just enough to show what they are like."""
    return _MOST_CLUSTERS if len(scorecard.clusters) <= _MOST_CLUSTERS else _FEW_CLUSTERS


def _marked(scorecard: Scorecard) -> bool:
    return not (scorecard.share_held.all() and all(gauge.held.all() for gauge in scorecard.gauges))


def _group_name(column: object, value: object) -> str:
    return f"{wording.shortened(column, 16)}={wording.shortened(value, 30)}"


def _burden_columns(findings: Findings, costs: Costs) -> list[list[str]]:
    *groups, everyone = findings.burdens
    shown, unit = [*groups[:_MOST_COLUMNS], everyone], f" ({costs.measure.unit})" if costs.measure.unit else ""
    return [
        ["group", *(_group_name(each.column, each.value) for each in shown[:-1]), "all"],
        ["moved", *(wording.percent(each.moved) for each in shown)],
        [f"mean cost{unit}", *(wording.mean_cost(each.cost, costs.measure) for each in shown)],
        ["at the nearest centre", *(wording.mean_cost(each.nearest_cost, costs.measure) for each in shown)],
    ]


class _ClusterTable:
    """Each column is a heading, the clusters, everyone, and the bounds if there are any."""

    def __init__(self, findings: Findings) -> None:
        self._findings, self._scorecard = findings, findings.scorecard
        self._shown = _clusters_shown(findings.scorecard)
        self._blank = " " if _marked(findings.scorecard) else ""

    def columns(self) -> list[list[str]]:
        scorecard = self._scorecard
        columns = [["cluster", *map(str, scorecard.clusters[: self._shown]), "all", "at least", "at most"]]
        if scorecard.weighted:
            columns.append(self._plain("rows", scorecard.rows, "{:,}".format, f"{self._findings.rows:,}"))
        columns += self._gauge("weight" if scorecard.weighted else "rows", scorecard.size)
        others = scorecard.others[:_MOST_COLUMNS]
        for gauge in others:
            columns += self._gauge(wording.shortened(wording.heading(gauge, scorecard), 48), gauge)
        columns += self._shares({gauge.group for gauge in others})
        columns += self._centers()
        return columns if scorecard.bounded else [cells[:-2] for cells in columns]

    def _plain(self, heading: str, values: Any, form: Callable[..., str], overall: str = "") -> list[str]:
        return [heading, *map(form, values[: self._shown]), overall, "", ""]

    def _judged(
        self, heading: str, values: np.ndarray, held: np.ndarray, below: Sequence[float], form: Callable[..., str]
    ) -> list[str]:
        blank = self._blank
        cells = [form(value) + (blank if ok else "*") for value, ok in zip(values[: self._shown], held, strict=False)]
        return [heading + blank, *cells, *(form(value) + blank for value in below)]

    def _gauge(self, heading: str, gauge: Gauge) -> Iterator[list[str]]:
        """Bounds that differ from cluster to cluster get columns of their own."""
        form = partial(wording.reading, gauge)
        yield self._judged(heading, gauge.values, gauge.held, [gauge.overall, *gauge.common_bounds], form)
        for name, side, common in zip(("at least", "at most"), gauge.bounds, gauge.common_bounds, strict=True):
            if np.isnan(common) and not np.isnan(side).all():
                yield self._plain(name, side, form)

    def _shares(self, counted: set[str]) -> Iterator[list[str]]:
        """A group that is already `counted` in a column needs no share, unless that is bounded too."""
        scorecard = self._scorecard
        shares, overall = scorecard.shares, scorecard.overall_shares
        for group, name in enumerate(scorecard.groups[:_MOST_COLUMNS]):
            bounds, held = scorecard.share_bounds[:, group], scorecard.share_held[:, group]
            if scorecard.group_labels[group] not in counted or not np.isnan(bounds).all():
                yield self._judged(
                    _group_name(*name), shares[:, group], held, [overall[group], *bounds], wording.percent
                )

    def _centers(self) -> Iterator[list[str]]:
        costs, units = self._findings.costs, self._findings.units
        if costs is not None and costs.center_names is not None:
            yield self._plain("centre", costs.center_names, lambda name: wording.shortened(name or "-", 30))
        elif costs is not None and costs.center_rows is not None:
            heading = "centre (candidate)" if costs.among_candidates else "centre (row)"
            yield self._plain(heading, costs.center_rows, lambda row: f"{row:,}" if row else "fixed")
        if costs is not None and costs.centers is not None and units.coordinates:
            yield self._plain(
                "centre (degrees)", units.restored(costs.centers), lambda at: "{:.4f}, {:.4f}".format(*at)
            )


def table(columns: list[list[str]]) -> Iterator[str]:
    """Aligned columns, in as many tables as the terminal's width needs. Each repeats the first column."""
    first, *others = (_aligned(cells) for cells in columns)
    room, lines = shutil.get_terminal_size((120, 24)).columns, first
    for cells in others:
        if lines is not first and cell_len(lines[0]) + 2 + cell_len(cells[0]) > room:
            yield from (*map(str.rstrip, lines), "")
            lines = first
        lines = [f"{line}  {cell}" for line, cell in zip(lines, cells, strict=True)]
    yield from (*map(str.rstrip, lines), "")


def _aligned(cells: list[str]) -> list[str]:
    cells = [printable(cell) for cell in cells]
    width = max(map(cell_len, cells))
    return [" " * (width - cell_len(cell)) + cell for cell in cells]
