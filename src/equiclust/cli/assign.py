"""`equiclust assign`."""

from typing import TYPE_CHECKING, Annotated

import typer

from equiclust.cli import options
from equiclust.cli.command import command, flags
from equiclust.cli.messages import Messages
from equiclust.cli.outputs import Outputs

if TYPE_CHECKING:
    from equiclust.cli.tables import ReadOptions
    from equiclust.jobs.rules import Rule


@command
def assign(
    model: Annotated[str, typer.Argument(metavar="MODEL", help="A file written by `fit --save-model`.")],
    file: options.InputFile,
    rules: "list[Rule]" = flags(options.constraints),
    allow_empty: options.AllowEmpty = False,
    nearest: Annotated[
        bool, options.option("Constraints", "--nearest", None, "Give each row its nearest centre, with no constraint.")
    ] = False,
    outputs: Outputs = flags(Outputs, without=("save_model",)),
    say: Messages = flags(options.messages),
    missing: Annotated[
        str | None, options.option("Reading", "--missing", "stop|drop|group", "Default: as when the model was fitted.")
    ] = None,
    read: "ReadOptions" = flags(options.reading),
    time_limit: options.TimeLimit = None,
    threads: options.Threads = None,
) -> None:
    """Label new rows with a saved model, so that they meet its constraints.

    The centres, columns and scaling are the model's. Constraints given here replace all of its own.

    Examples:
    equiclust assign people.model new.csv -o new.clustered.csv
    equiclust assign people.model one.csv --nearest -o -
    """
    from equiclust.jobs.assigning import assign_data, load_batch, load_model

    outputs.check_paths(say, [model, file], rules)
    if nearest and rules:
        raise ValueError("--nearest keeps no constraint. Leave out either it or the constraints.")
    with say.working():
        say.stage("Reading")
        fitted, recipe = load_model(model)
        fitted.set_params(time_limit=time_limit, n_jobs=threads)
        data = load_batch(file, read, recipe, missing, nearest, say.notices)
        outputs.check_table(data.table)
        say.stage(f"Assigning {len(data.points):,} rows")
        labels, outcome = assign_data(fitted, data, rules, allow_empty=allow_empty, nearest=nearest)
    outputs.deliver(say, outcome, rules, outputs.table_writer(data, labels))
