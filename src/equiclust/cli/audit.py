"""`equiclust audit`."""

from typing import TYPE_CHECKING, Annotated

import typer

from equiclust.cli import options
from equiclust.cli.command import command, flags
from equiclust.cli.exits import Exit
from equiclust.cli.messages import Messages
from equiclust.cli.outputs import Outputs

if TYPE_CHECKING:
    from equiclust.cli.tables import PrepareOptions, ReadOptions
    from equiclust.jobs.rules import Rule


@command
def audit(
    file: options.InputFile,
    label: Annotated[str, options.option("Columns", "--label", "COLUMN", "Each row's cluster.")] = "cluster",
    columns: "PrepareOptions" = flags(options.columns, without=("features", "categorical", "coordinates", "scale")),
    rules: "list[Rule]" = flags(options.constraints),
    outputs: Outputs = flags(Outputs, without=("output", "column", "overwrite", "save_model")),
    say: Messages = flags(options.messages),
    read: "ReadOptions" = flags(options.reading),
) -> None:
    """Check any tool's clusters against constraints. Exit with 1 on a violation.

    Examples:
    equiclust audit out.csv --protect sex,race --tolerance 0.1
    equiclust audit teams.xlsx --label team --min-size 4 --chromatic family
    """
    from equiclust.jobs.auditing import audit_table

    outputs.check_paths(say, [file], rules)
    with say.working():
        say.stage("Checking")
        outcome = audit_table(file, read, columns, label, rules, say.notices)
    outputs.deliver(say, outcome, rules)
    if outcome.tally.n_failed:
        raise typer.Exit(Exit.VIOLATION)
