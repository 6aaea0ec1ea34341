"""A table as a run of chunks, each of which can be read alone. A table in memory is a table of one chunk."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from .table import Table

if TYPE_CHECKING:
    from equiclust.data.on_disk import Scratch


class Chunk(ABC):
    """Consecutive rows of a table."""

    @abstractmethod
    def read(self, used: Sequence[str] | None = None, *, whole: bool = True) -> tuple[Table, int]:
        """The rows, and a checksum that covers at least the `used` columns. Unless `whole`, others may be left out."""

    def for_schema(self) -> Table:
        """A table with this chunk's columns. It needs no rows if the file states the columns' types."""
        return self.read()[0]

    def with_decimal(self, sign: str | None) -> "Chunk":
        """The same chunk, with the decimal sign that other chunks have proved."""
        return self

    def may_change_types(self, typed: bool) -> bool:
        """Whether its columns can differ from those of the chunk before it, if text is or is not to be `typed`."""
        return True


@dataclass(frozen=True, eq=False)
class HeldChunk(Chunk):
    """Rows that are in memory, where nothing can change them."""

    table: Table

    def read(self, used: Sequence[str] | None = None, *, whole: bool = True) -> tuple[Table, int]:
        return self.table, 0


class TableSource:
    """A table's chunks, and where work on them is done.

    Attributes:
        files: what the table is read from.
        scratch: where prepared rows are kept, or None to keep them in memory.
    """

    scratch: "Scratch | None" = None

    def __init__(self, name: str, chunks: Sequence[Chunk], files: Sequence[Path]) -> None:
        self.name, self.chunks, self.files = name, chunks, files

    @staticmethod
    def holding(table: Table) -> "TableSource":
        return TableSource(table.name, [HeldChunk(table)], [table.path] if table.path else [])

    def map(self, function: Callable[[Any], Any], items: Sequence[Any]) -> Iterator[Any]:
        """The function's result for each item, in order."""
        return map(function, items)

    def check_unchanged(self) -> None:
        """Raise if a file that is still to be read again was touched, added or removed."""
