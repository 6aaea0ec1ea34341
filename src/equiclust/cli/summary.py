"""A run's findings as lines for the terminal."""

import shutil
from collections.abc import Iterator, Sequence

import numpy as np
from rich.cells import cell_len

from equiclust.cli.failures import printable
from equiclust.report import wording
from equiclust.report.findings import Findings
from equiclust.report.scorecard import Scorecard

_MOST_CLUSTERS, _MOST_GROUPS, _MOST_VIOLATIONS = 50, 40, 20


def summary(findings: Findings) -> Iterator[str]:
    scorecard, costs = findings.scorecard, findings.costs
    yield f"{findings.source}: {wording.headline(findings)}"
    if costs is not None:
        yield f"Features: {wording.features(findings.units)}"
    for constraint in scorecard.constraints:
        yield f"Constraint: in every cluster, {wording.rule(constraint)}."
    yield ""
    yield from table(_columns(findings))
    hidden = {"clusters": len(scorecard.clusters) - _MOST_CLUSTERS, "groups": len(scorecard.groups) - _MOST_GROUPS}
    yield from (f"{count:,} more {noun} are listed by --json." for noun, count in hidden.items() if count > 0)
    yield wording.verdict(scorecard) + " Sizes and shares out of bounds are marked *." * _marked(scorecard)
    yield from (f"  {wording.violation(check)}" for check in scorecard.violations(_MOST_VIOLATIONS))
    if scorecard.n_failed > _MOST_VIOLATIONS:
        yield f"  … and {scorecard.n_failed - _MOST_VIOLATIONS:,} more."
    if costs is not None:
        yield from (f"{heading}: {text}" for heading, text in wording.cost_lines(costs, scorecard).items())


def _marked(scorecard: Scorecard) -> bool:
    return not (scorecard.size_held.all() and scorecard.share_held.all())


def _columns(findings: Findings) -> list[list[str]]:
    """Each is a heading, the clusters, everyone, and the bounds if there are any."""
    scorecard, shown = findings.scorecard, slice(_MOST_CLUSTERS)
    blank = " " * _marked(scorecard)

    def column(heading: str, values: np.ndarray, held: np.ndarray, below: Sequence[float], share: bool) -> list[str]:
        form = wording.percent if share else lambda value: wording.figure(value, 8)
        cells = [form(value) + (blank if ok else "*") for value, ok in zip(values[shown], held[shown], strict=True)]
        return [heading + blank, *cells, *(form(value) + blank for value in below)]

    def plain(heading: str, values: Sequence[object], total: str = "") -> list[str]:
        return [heading, *map(str, values[shown]), total, "", ""]

    alike = scorecard.common_size_bounds
    columns = [["cluster", *map(str, scorecard.clusters[shown]), "all", "at least", "at most"]]
    if scorecard.weighted:
        columns.append(plain("rows", [f"{count:,}" for count in scorecard.rows], f"{findings.rows:,}"))
    noun = "weight" if scorecard.weighted else "rows"
    columns.append(column(noun, scorecard.sizes, scorecard.size_held, [scorecard.sizes.sum(), *alike], False))
    for heading, side, common in zip(("at least", "at most"), scorecard.size_bounds, alike, strict=True):
        if np.isnan(common) and not np.isnan(side).all():
            columns.append(plain(heading, [wording.figure(bound, 8) for bound in side]))
    shares, overall = scorecard.shares, scorecard.overall_shares
    for group, (name, value) in enumerate(scorecard.groups[:_MOST_GROUPS]):
        label = f"{wording.shortened(name, 16)}={wording.shortened(value, 30)}"
        below = [overall[group], *scorecard.share_bounds[:, group]]
        columns.append(column(label, shares[:, group], scorecard.share_held[:, group], below, True))
    costs = findings.costs
    if costs is not None and costs.center_rows is not None:
        heading = "centre (candidate)" if costs.among_candidates else "centre (row)"
        columns.append(plain(heading, [f"{row:,}" for row in costs.center_rows]))
    if costs is not None and costs.centers is not None and findings.units.coordinates:
        places = findings.units.restored(costs.centers)
        columns.append(plain("centre (degrees)", [f"{north:.4f}, {east:.4f}" for north, east in places]))
    return columns if scorecard.bounded else [cells[:-2] for cells in columns]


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
