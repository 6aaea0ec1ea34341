"""What a command says. Results go to standard output; notices and progress go to standard error."""

import json
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from equiclust.cli.failures import in_flags, printable


class Messages:
    """`--quiet` leaves only errors, and `--json` prints the result as one object."""

    def __init__(self, as_json: bool = False, quiet: bool = False) -> None:
        self.as_json, self.quiet = as_json, quiet
        self.heard: list[str] = []
        self._table_on_stdout = False
        self._progress: Any = None

    def make_way(self, output: str | None) -> None:
        """With `-o -`, standard output is the table's, and the summary goes to standard error."""
        self._table_on_stdout = output == "-"
        if self._table_on_stdout and self.as_json:
            raise ValueError("--json and -o - both need standard output. Give -o the name of a file.")

    def notices(self, notices: Iterable[str]) -> None:
        """Say each once. They are repeated in the JSON result and the report."""
        for notice in notices:
            if notice not in self.heard:
                self.heard.append(notice)
                self.aside(f"Note: {notice}")

    def aside(self, text: str) -> None:
        if not self.quiet:
            print(printable(text), file=sys.stderr, flush=True)

    def stage(self, name: str) -> None:
        """Name the step under way, for someone who watches a terminal."""
        if self._progress is not None:
            self._progress.update(self._progress.task_ids[0], description=printable(name))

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
            print(json.dumps(record | {"notices": self.heard}, indent=2, allow_nan=False), flush=True)
        elif not self.quiet:
            stream = sys.stderr if self._table_on_stdout else sys.stdout
            print("\n".join(map(printable, lines)), file=stream, flush=True)


def _spinner() -> Any:
    from rich.console import Console
    from rich.progress import Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

    columns = SpinnerColumn(), TextColumn("{task.description}", markup=False), TimeElapsedColumn()
    progress = Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False)
    progress.add_task("Starting", total=None)
    return progress
