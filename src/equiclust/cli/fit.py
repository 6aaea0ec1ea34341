"""`equiclust fit`."""

from typing import TYPE_CHECKING, Annotated

from equiclust.cli import large, options
from equiclust.cli.command import command, flags
from equiclust.cli.messages import Messages
from equiclust.cli.outputs import Outputs

if TYPE_CHECKING:
    from equiclust.cli.tables import PrepareOptions, ReadOptions
    from equiclust.jobs.large import Resources
    from equiclust.jobs.method import Method
    from equiclust.jobs.rules import Rule


@command
def fit(
    k: options.Clusters,
    file: options.OptionalFile = None,
    columns: "PrepareOptions" = flags(options.columns),
    rules: "list[Rule]" = flags(options.constraints),
    outputs: Outputs = flags(Outputs),
    certify: Annotated[
        bool, options.out("--certify", None, "Prove how far the cost can be from that of the best possible clustering.")
    ] = False,
    say: Messages = flags(options.messages),
    method: "Method" = flags(options.method),
    read: "ReadOptions" = flags(options.reading),
    resources: "Resources" = flags(large.resources),
) -> None:
    """Cluster a table under constraints, and say what they cost.

    Examples:
    equiclust fit people.csv -k 4 --protect sex,race --tolerance 0.1 -o out.csv
    equiclust fit people.xlsx -k 6 --protect age:30,65 --report out.html
    equiclust fit towns.csv -k 15 --coordinates lat,lon --max-size 40 --certify
    """
    from equiclust.jobs.fitting import fit_data
    from equiclust.jobs.loading import load

    outputs.check_paths(say, [file, method.distances, method.candidates], rules)
    if outputs.save_model is not None and method.distances is not None:
        raise ValueError("A model fitted to --distances has no features to place new rows by. Leave out --save-model.")
    if large.fit_if_large(file, k, read, columns, rules, method, resources, outputs, say, certify=certify):
        return
    with say.working():
        say.stage("Reading")
        data = load(file, read, columns, rules, method, say.notices)
        outputs.check_table(data.table)
        model, outcome = fit_data(data, k, rules, method, say.stage, certify=certify)
    outputs.deliver(say, outcome, rules, outputs.table_writer(data, model.labels_), model)
