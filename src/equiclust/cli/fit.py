"""`equiclust fit`."""

from typing import TYPE_CHECKING, Annotated

import typer

from equiclust.cli import options
from equiclust.cli.command import command, flags
from equiclust.cli.messages import Messages

if TYPE_CHECKING:
    from equiclust.jobs.method import Method
    from equiclust.jobs.rules import Rule
    from equiclust.tables import PrepareOptions, ReadOptions


@command
def fit(
    k: options.Clusters,
    file: Annotated[str | None, typer.Argument(metavar="FILE", help=options.FILE_HELP)] = None,
    columns: "PrepareOptions" = flags(options.columns),
    rules: "list[Rule]" = flags(options.constraints),
    output: options.Output = None,
    column: options.OutputColumn = "cluster",
    overwrite: options.Overwrite = False,
    say: Messages = flags(options.messages),
    method: "Method" = flags(options.method),
    read: "ReadOptions" = flags(options.reading),
) -> None:
    """Cluster a table under constraints, and say what they cost.

    Examples:
      equiclust fit people.csv -k 4 --protect sex,race --tolerance 0.1 -o out.csv
      equiclust fit towns.xlsx -k 15 --coordinates lat,lon --weight people --max-size 900000
    """
    from equiclust.cli.summary import summary
    from equiclust.jobs.fitting import fit_data
    from equiclust.jobs.loading import load
    from equiclust.jobs.record import record
    from equiclust.tables import check_output, write_labelled

    say.make_way(output)
    with say.working():
        say.stage("Reading")
        data = load(file, read, columns, rules, method, say.notices)
        if output is not None:
            check_output(output, data.table, column=column, overwrite=overwrite)
        model, outcome = fit_data(data, k, rules, method, say.stage)
    if output is not None:
        write_labelled(output, data.table, model.labels_, data.prepared.kept, column=column, overwrite=overwrite)
    say.result(summary(outcome), record(outcome))
