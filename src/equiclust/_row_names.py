"""How a message names a row: by its position, unless the caller knows the row by another name."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_NAMER: ContextVar[Callable[[int], str] | None] = ContextVar("row_namer", default=None)


def row_name(position: int, *, capital: bool = False) -> str:
    """Such as "row 5". Call it on the caller's own thread, since a worker does not see `naming_rows`."""
    namer = _NAMER.get()
    name = f"row {position}" if namer is None else namer(int(position))
    return name[0].upper() + name[1:] if capital else name


@contextmanager
def naming_rows(namer: Callable[[int], str]) -> Iterator[None]:
    """Within the block, messages refer to a row by the name that `namer` returns for its position."""
    token = _NAMER.set(namer)
    try:
        yield
    finally:
        _NAMER.reset(token)
