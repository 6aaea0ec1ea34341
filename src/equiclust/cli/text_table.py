"""Tables for the terminal, which wrap to its width."""

import shutil
from collections.abc import Iterator, Sequence

from rich.cells import cell_len

from equiclust.cli.failures import printable

# A heading, and then a text for each line.
Column = list[str]
_DIGIT_SPACE = "  "


def table(names: Column, blocks: Sequence[Sequence[Column]], footer: int = 0) -> Iterator[str]:
    """Aligned columns, in as many parts as the terminal's width needs. Each part starts with the column `names`.

    The columns of one block stay side by side. A part drops any of the last `footer` lines that is blank in it.
    """
    room = shutil.get_terminal_size((120, 24)).columns
    part = [names]
    for block in blocks:
        if (
            len(part) > 1
            and sum(_width(column) + len(_DIGIT_SPACE) for column in [*part, *block]) - len(_DIGIT_SPACE) > room
        ):
            yield from _lines(part, footer)
            part = [names]
        part += block
    yield from _lines(part, footer)


def _width(column: Column) -> int:
    return max(cell_len(printable(cell)) for cell in column)


def _lines(columns: list[Column], footer: int) -> Iterator[str]:
    """One part of a table, and a blank line."""
    lines = [list(map(printable, cells)) for cells in zip(*columns, strict=True)]
    body = len(lines) - footer
    lines[body:] = [cells for cells in lines[body:] if any(cell.strip() not in ("", "-") for cell in cells[1:])]
    widths = [max(map(cell_len, column)) for column in zip(*lines, strict=True)]
    for cells in lines:
        yield _DIGIT_SPACE.join(
            " " * (width - cell_len(cell)) + cell for cell, width in zip(cells, widths, strict=True)
        ).rstrip()
    yield ""
