"""The command line: arguments in, messages out. The work is done in `equiclust.jobs`.

Modules here import the engine and Polars inside their functions, so that `--help` answers at once.
"""

import os
import signal
import sys
from typing import Annotated, Any, NoReturn

import typer

from equiclust import __version__
from equiclust.cli import coreset
from equiclust.cli.assign import assign
from equiclust.cli.audit import audit
from equiclust.cli.failures import Exit
from equiclust.cli.fit import fit
from equiclust.cli.sweep import sweep

app = typer.Typer(
    name="equiclust",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
    epilog="Exit codes: 0 done; 1 the audit found a violation; 2 bad input; 3 the constraints cannot be met; "
    "4 nothing found in the time allowed; 70 a fault in equiclust; 130 interrupted.",
)
for each in (fit, assign, audit, sweep):
    app.command()(each)
app.add_typer(coreset.app)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"equiclust {__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Cluster a table so that every cluster meets fairness and size constraints exactly.

    Example: equiclust fit people.csv -k 4 --protect sex,race --tolerance 0.1 -o out.csv
    """


def _leave(code: int) -> NoReturn:
    """A worker thread may be compiling, and an ordinary exit would wait for it."""
    sys.stderr.flush()
    os._exit(code)


def _unraisable(event: Any) -> None:
    """Python drops an exception inside a callback from the compiler, and Ctrl-C must not be dropped."""
    if isinstance(event.exc_value, SystemExit):
        _leave(Exit.TERMINATED)
    if isinstance(event.exc_value, KeyboardInterrupt):
        print("Interrupted.", file=sys.stderr)
        _leave(Exit.INTERRUPTED)
    sys.__unraisablehook__(event)


def main() -> None:
    """The `equiclust` program."""
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    # As an exception, it lets scratch files be removed.
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(Exit.TERMINATED))
    sys.unraisablehook = _unraisable
    try:
        app(prog_name="equiclust")
    except SystemExit as stop:
        if stop.code in (Exit.INTERRUPTED, Exit.TERMINATED):
            _leave(int(stop.code))
        raise
