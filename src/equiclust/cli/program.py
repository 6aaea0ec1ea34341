"""The commands, gathered into one Typer application."""

from typing import Annotated

import typer

from equiclust import __version__
from equiclust.cli.commands import coreset
from equiclust.cli.commands.assign import assign
from equiclust.cli.commands.audit import audit
from equiclust.cli.commands.compile import compile
from equiclust.cli.commands.fit import fit
from equiclust.cli.commands.sweep import sweep
from equiclust.cli.declaring import Command, CommandGroup

app = typer.Typer(
    name="equiclust",
    cls=CommandGroup,
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
    epilog="Exit codes: 0 done; 1 the audit found a violation; 2 bad input; 3 the constraints cannot be met; "
    "4 nothing found in the time allowed; 70 a fault in equiclust; 130 interrupted.",
)
for each in (fit, assign, audit, sweep, compile):
    app.command(cls=Command)(each)
app.add_typer(coreset.app)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"equiclust {__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", metavar="", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Cluster a table so that every cluster meets fairness and size constraints exactly.

    Example: equiclust fit people.csv -k 4 --protect sex,race --tolerance 0.1 -o out.csv
    """
