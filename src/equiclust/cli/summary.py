"""An outcome as lines for the terminal."""

import shutil
from collections.abc import Iterator, Sequence

import numpy as np
from rich.cells import cell_len

from equiclust.cli.failures import printable
from equiclust.jobs import wording
from equiclust.jobs.outcome import Outcome
from equiclust.jobs.tally import Tally

_MOST_CLUSTERS, _MOST_GROUPS, _MOST_VIOLATIONS = 50, 40, 20


def summary(outcome: Outcome) -> Iterator[str]:
    tally, solution = outcome.tally, outcome.solution
    yield f"{outcome.source}: {wording.headline(outcome)}"
    if solution is not None:
        yield f"Features: {wording.features(outcome.recipe)}"
    for constraint in tally.constraints:
        yield f"Constraint: in every cluster, {wording.rule(constraint)}."
    yield ""
    yield from table(_columns(outcome))
    hidden = {"clusters": len(tally.clusters) - _MOST_CLUSTERS, "groups": len(tally.groups) - _MOST_GROUPS}
    yield from (f"{count:,} more {noun} are listed by --json." for noun, count in hidden.items() if count > 0)
    yield wording.verdict(tally) + " Sizes and shares out of bounds are marked *." * _marked(tally)
    yield from (f"  {wording.violation(check)}" for check in tally.violations(_MOST_VIOLATIONS))
    if tally.n_failed > _MOST_VIOLATIONS:
        yield f"  … and {tally.n_failed - _MOST_VIOLATIONS:,} more."
    if solution is not None:
        yield from (f"{heading}: {text}" for heading, text in wording.findings(solution, tally).items())


def _marked(tally: Tally) -> bool:
    return not (tally.size_held.all() and tally.share_held.all())


def _columns(outcome: Outcome) -> list[list[str]]:
    """Each is a heading, the clusters, everyone, and the bounds if there are any."""
    tally, shown = outcome.tally, slice(_MOST_CLUSTERS)
    blank = " " * _marked(tally)

    def column(heading: str, values: np.ndarray, held: np.ndarray, below: Sequence[float], share: bool) -> list[str]:
        form = wording.percent if share else lambda value: wording.figure(value, 8)
        cells = [form(value) + (blank if ok else "*") for value, ok in zip(values[shown], held[shown], strict=True)]
        return [heading + blank, *cells, *(form(value) + blank for value in below)]

    def plain(heading: str, values: Sequence[object], total: str = "") -> list[str]:
        return [heading, *map(str, values[shown]), total, "", ""]

    alike = tally.common_size_bounds
    columns = [["cluster", *map(str, tally.clusters[shown]), "all", "at least", "at most"]]
    if tally.weighted:
        columns.append(plain("rows", [f"{count:,}" for count in tally.rows], f"{outcome.rows:,}"))
    noun = "weight" if tally.weighted else "rows"
    columns.append(column(noun, tally.sizes, tally.size_held, [tally.sizes.sum(), *alike], False))
    for heading, side, common in zip(("at least", "at most"), tally.size_bounds, alike, strict=True):
        if np.isnan(common) and not np.isnan(side).all():
            columns.append(plain(heading, [wording.figure(bound, 8) for bound in side]))
    shares, overall = tally.shares, tally.overall_shares
    for group, (name, value) in enumerate(tally.groups[:_MOST_GROUPS]):
        label = f"{wording.shortened(name, 16)}={wording.shortened(value, 30)}"
        below = [overall[group], *tally.share_bounds[:, group]]
        columns.append(column(label, shares[:, group], tally.share_held[:, group], below, True))
    solution = outcome.solution
    if solution is not None and solution.center_rows is not None:
        heading = "centre (candidate)" if solution.among_candidates else "centre (row)"
        columns.append(plain(heading, [f"{row:,}" for row in solution.center_rows]))
    if solution is not None and solution.centers is not None and outcome.recipe.coordinates:
        places = outcome.recipe.original_units(solution.centers)
        columns.append(plain("centre (degrees)", [f"{north:.4f}, {east:.4f}" for north, east in places]))
    return columns if tally.bounded else [cells[:-2] for cells in columns]


def table(columns: list[list[str]]) -> Iterator[str]:
    """Aligned columns, in as many parts as the terminal's width needs. Each part repeats the first column."""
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
