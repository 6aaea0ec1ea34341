"""What a command says. Results go to standard output; notices and progress go to standard error."""

import io
import json
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, redirect_stdout
from typing import Any

from equiclust.cli.failures import in_flags, printable


class Messages:
    """`--quiet` leaves only errors, and `--json` prints the result as one object."""

    def __init__(self, as_json: bool = False, quiet: bool = False) -> None:
        self.as_json, self.quiet = as_json, quiet
        self.given_notices: list[str] = []
        self._table_on_stdout = False
        self._progress: Any = None

    def reserve_stdout(self, output: str | None) -> None:
        """With `-o -`, standard output is the table's, and the summary goes to standard error."""
        self._table_on_stdout = output == "-"
        if self._table_on_stdout and self.as_json:
            raise ValueError("--json and -o - both need standard output. Give -o the name of a file.")

    def notices(self, notices: Iterable[str]) -> None:
        """Say each once. They are repeated in the JSON result and the report."""
        for notice in notices:
            if notice not in self.given_notices:
                self.given_notices.append(notice)
                self.aside(f"Note: {notice}")

    def aside(self, text: str) -> None:
        if not self.quiet:
            print(printable(text), file=sys.stderr, flush=True)

    def stage(self, name: str) -> None:
        """Name the step under way, for someone who watches a terminal."""
        if self._progress is not None:
            self._progress.update(self._progress.task_ids[0], description=printable(name))

    @contextmanager
    def following(self, name: str) -> Iterator[int]:
        """A stage in which what a fit prints is shown as its progress. It yields the `verbose` to give the fit."""
        self.stage(name)
        if self._progress is None:
            yield 0
            return
        with redirect_stdout(_Lines(lambda line: self.stage(f"{name}: {line.partition('] ')[2] or line}"))):
            yield 1

    @contextmanager
    def working(self, *, quietly: bool = False) -> Iterator[None]:
        """Show progress, announce compilation, and pass warnings on as notices. `quietly` shows no progress."""
        from equiclust._jit import on_compilation

        with ExitStack() as stack:
            announcement = "Compiling for this machine. This happens once, and can take half a minute."
            stack.enter_context(on_compilation(lambda: self.aside(announcement)))
            stack.enter_context(warnings.catch_warnings())
            warnings.showwarning = lambda message, *_, **__: self.notices([in_flags(str(message))])
            if sys.stderr.isatty() and not (self.quiet or quietly):
                self._progress = stack.enter_context(_spinner())
                stack.callback(setattr, self, "_progress", None)
            yield

    def result(self, lines: Iterable[str], record: dict[str, Any]) -> None:
        """Print the summary, or the record with `--json`."""
        if self.as_json:
            print(json.dumps(record | {"notices": self.given_notices}, indent=2, allow_nan=False), flush=True)
        elif not self.quiet:
            stream = sys.stderr if self._table_on_stdout else sys.stdout
            print("\n".join(map(printable, lines)), file=stream, flush=True)


class _Lines(io.StringIO):
    """A stream that hands each line to a function."""

    def __init__(self, take: Callable[[str], None]) -> None:
        super().__init__()
        self._take = take

    def write(self, text: str) -> int:
        if text.strip():
            self._take(text.strip())
        return len(text)


def _spinner() -> Any:
    from rich.console import Console
    from rich.progress import Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

    columns = SpinnerColumn(), TextColumn("{task.description}", markup=False), TimeElapsedColumn()
    progress = Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False)
    progress.add_task("Starting", total=None)
    return progress
