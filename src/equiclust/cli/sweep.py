"""`equiclust sweep`."""

from collections.abc import Iterator
from dataclasses import asdict
from typing import TYPE_CHECKING, Annotated

import typer

from equiclust.cli import options
from equiclust.cli.command import command, flags
from equiclust.cli.exits import Exit
from equiclust.cli.failures import in_flags
from equiclust.cli.messages import Messages
from equiclust.cli.outputs import Outputs

if TYPE_CHECKING:
    from equiclust.cli.tables import PrepareOptions, ReadOptions
    from equiclust.jobs.method import Method
    from equiclust.jobs.rules import Rule
    from equiclust.jobs.sweeping import Sweep


@command
def sweep(
    k: Annotated[str, options.option(None, "--clusters -k", "N,N,…", "Numbers of clusters: 5, or 2,4,8, or 2-10.")],
    file: options.OptionalFile = None,
    columns: "PrepareOptions" = flags(options.columns),
    tolerance: Annotated[
        str | None,
        options.option(
            "Constraints", "--tolerance", "T,T,…", "Tolerances. Default with one k: 0.01,0.02,0.05,0.1,0.2,0.4."
        ),
    ] = None,
    rules: "list[Rule]" = flags(options.constraints, without=("tolerance",)),
    output: Annotated[str | None, options.out("--output -o", "FILE", "Write the costs as a table.")] = None,
    say: Messages = flags(options.messages),
    method: "Method" = flags(options.method, without=("algorithm", "epsilon")),
    read: "ReadOptions" = flags(options.reading),
) -> None:
    """Compare the cost of several tolerances or numbers of clusters.

    Centres are found on one coreset, and each cost is measured on all rows.

    Examples:
    equiclust sweep people.csv -k 4 --protect sex,race --tolerance 0.02,0.1,0.3
    equiclust sweep people.csv -k 2-8 --protect sex -o costs.csv
    """
    import polars as pl

    from equiclust.cli.tables import write_frame
    from equiclust.jobs.loading import load
    from equiclust.jobs.record import VERSION
    from equiclust.jobs.sweeping import Grid, sweep_data

    grid = Grid.read(k, tolerance)
    Outputs(output).check_paths(say, [file, method.distances, method.candidates], rules)
    with say.working():
        say.stage("Reading")
        data = load(file, read, columns, rules, method, say.notices)
        found = sweep_data(data, grid, rules, method, say.stage)
    trials = [asdict(trial) | {"refusal": trial.refusal and in_flags(trial.refusal)} for trial in found.trials]
    if output is not None:
        write_frame(output, pl.DataFrame(trials, infer_schema_length=None))
    record = {"version": VERSION, "source": data.table.name, "rows": len(data.points), "trials": trials}
    record |= {"method": found.measure.name, "cost_unit": found.measure.unit, "coreset_rows": found.coreset_rows}
    say.result(_lines(found, data.table.name), record)
    if all(trial.cost is None for trial in found.trials):
        raise typer.Exit(Exit.OUT_OF_TIME if found.timed_out else Exit.INFEASIBLE)


def _lines(found: "Sweep", source: str) -> Iterator[str]:
    from equiclust.cli.summary import table
    from equiclust.jobs import wording

    def shown(value: float | None) -> str:
        return "-" if value is None else wording.figure(value)

    trials, measure = found.trials, found.measure
    how = "on all rows" if found.coreset_rows is None else f"with centres from a coreset of {found.coreset_rows:,} rows"
    yield f"{source}: {measure.name} {how}"
    yield f"Features: {wording.features(found.recipe)}"
    yield ""
    prices = (trial.price_of_fairness for trial in trials)
    yield from table(
        [
            ["k", *(str(trial.k) for trial in trials)],
            ["tolerance", *(shown(trial.tolerance) for trial in trials)],
            [f"cost ({measure.unit})" if measure.unit else "cost", *(shown(trial.cost) for trial in trials)],
            ["unconstrained", *(shown(trial.unconstrained_cost) for trial in trials)],
            ["price of fairness", *("-" if price is None else f"{price:,.2%}" for price in prices)],
        ]
    )
    for trial in trials:
        if trial.refusal:
            setting = "" if trial.tolerance is None else f", tolerance {shown(trial.tolerance)}"
            yield f"k = {trial.k}{setting}: {in_flags(trial.refusal)}"
