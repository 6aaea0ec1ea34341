"""`equiclust audit`: check the labels in one column of a table."""

from dataclasses import replace
from typing import TYPE_CHECKING, Annotated

import typer

from equiclust.cli import options
from equiclust.cli.declaring import command, flags
from equiclust.cli.exits import Exit
from equiclust.cli.messages import Messages
from equiclust.cli.outputs import Outputs
from equiclust.cli.rule_flags import constraints, softening

if TYPE_CHECKING:
    from equiclust.cli.rules import Rule
    from equiclust.cli.softening import Softening
    from equiclust.cli.tables import PrepareOptions, ReadOptions


@command
def audit(
    file: options.InputFile,
    label: Annotated[str, options.option("Columns", "--label", "COLUMN", "Each row's cluster.")] = "cluster",
    columns: "PrepareOptions" = flags(options.columns, without=("features", "categorical", "scale")),
    id_column: options.Id = None,
    distance: Annotated[
        str,
        options.option(
            "Columns",
            "--distance",
            "COLUMN",
            "For --radius, each row's distance to its centre, as --explain writes it.",
        ),
    ] = "cluster_distance",
    rules: "list[Rule]" = flags(constraints, without=("opening_cost", "worst_group", "keep_price", "leave_out_price")),
    soft: "Softening" = flags(softening),
    candidates: Annotated[
        str | None, options.option("Sites", "--candidates", "FILE", "A table of the sites that the labels name.")
    ] = None,
    names: options.Names = None,
    outputs: Outputs = flags(Outputs, without=("output", "column", "overwrite", "explain", "save_model")),
    say: Messages = flags(options.messages),
    read: "ReadOptions" = flags(options.reading),
) -> None:
    """Check any tool's clusters against constraints. Exit with 1 on a violation.

    Examples:
    equiclust audit out.csv --protect sex,race --tolerance 0.1
    equiclust audit teams.xlsx --label team --min-size 4 --chromatic family
    """
    from equiclust.cli import describing
    from equiclust.cli.audited import own_distances, read_labels, sites_of, with_candidates
    from equiclust.cli.loading import load
    from equiclust.cli.naming import split_cluster_names
    from equiclust.cli.plans import named
    from equiclust.cli.tables import Extras

    outputs.check_paths(say, [file, candidates], rules)
    if not rules and not columns.protect:
        raise ValueError("There is nothing to check. Name groups with --protect, or give a bound such as --min-size.")
    with say.working():
        measured = any(rule.kind.distance for rule in rules)
        asker = "--radius needs each row's distance to its centre, from `fit --explain` or in --distance"
        extras = Extras(labels={label: "--label"}, amounts={distance: asker} if measured else {})
        if any(rule.kind.weight for rule in rules):  # A row that is left out has neither a cluster nor a distance.
            extras = replace(extras, unplaced=frozenset([label, distance]))
        plan = replace(columns, features=())
        data = load(file, read, plan, rules, say, extras=extras, id_column=id_column, check=outputs.check_table)
        outputs.plan_table(data, say)
        data, labels = read_labels(with_candidates(data, candidates), rules, split_cluster_names(names))
        say.stage("Checking")
        wanted, k = data.binder.bind(rules, soft), len(data.binder.naming.names)
        distances = own_distances(data, distance, labels) if measured else None
        scorecard = describing.scorecard_of(data, labels, wanted, k, True, distances, sites_of(data))
        findings = describing.findings_of(data, scorecard, labels, plotted=outputs.report is not None)
    replace(outputs, column=label).deliver(say, data, named(findings, data), rules)
    if scorecard.n_failed:
        raise typer.Exit(Exit.VIOLATION)
