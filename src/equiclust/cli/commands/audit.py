"""`equiclust audit`: check the labels in one column of a table."""

import re
from dataclasses import replace
from typing import TYPE_CHECKING, Annotated

import typer

from equiclust.cli import options
from equiclust.cli.declaring import command, flags
from equiclust.cli.exits import Exit
from equiclust.cli.messages import Messages
from equiclust.cli.outputs import Outputs
from equiclust.cli.rule_flags import constraints

if TYPE_CHECKING:
    from equiclust.cli.loading import Dataset
    from equiclust.cli.rules import Rule
    from equiclust.cli.tables import PrepareOptions, ReadOptions
    from equiclust.constraints.groups import Groups

_MAX_CELLS = 20_000_000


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
    rules: "list[Rule]" = flags(constraints),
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
    from equiclust.cli.loading import load
    from equiclust.cli.tables import Extras

    outputs.check_paths(say, [file], rules)
    if not rules and not columns.protect:
        raise ValueError("There is nothing to check. Name groups with --protect, or give a bound such as --min-size.")
    with say.working():
        measured = any(rule.kind.distance for rule in rules)
        asker = "--radius needs each row's distance to its centre, from `fit --explain` or in --distance"
        extras = Extras(labels={label: "--label"}, amounts={distance: asker} if measured else {})
        data = load(file, read, replace(columns, features=()), rules, say, extras=extras, id_column=id_column)
        say.stage("Checking")
        distances = data.rows.attributes[distance] if measured else None
        labels = _labels(data)
        scorecard = describing.scorecard_of(data, labels, data.binder.bind(rules), None, True, distances)
        positions = scorecard.positions([name for _, name in labels.names])[labels.classes]
        findings = describing.findings_of(data, scorecard, positions, plotted=outputs.report is not None)
    outputs.deliver(say, findings, rules)
    if scorecard.n_failed:
        raise typer.Exit(Exit.VIOLATION)


def _labels(data: "Dataset") -> "Groups":
    """Each different label is a cluster. Whole numbers are the positions that bounds for each cluster refer to."""
    import numpy as np

    from equiclust.cli.tables.categories import encode, name_categories, spellings_of
    from equiclust.constraints.groups import Groups

    held, classes = data.rows.survey.held, data.rows.classes
    assert held is not None and held.labels is not None
    names, _ = name_categories(held.labels.name, spellings_of(held.labels), exact=True)
    if classes is not None and len(names) * max(classes.n_classes, len(classes.names)) > _MAX_CELLS:
        raise ValueError(
            f"Column {held.labels.name!r} has {len(names):,} different labels, too many to check against these "
            f"groups: the limit is {_MAX_CELLS:,} for clusters × classes. Is it the right column for --label?"
        )
    numbered = all(re.fullmatch(r"0|-?[1-9][0-9]{0,17}", name) for name in names)
    clusters = [(0, int(name) if numbered else name) for name in names]
    codes = encode(held.labels, names, exact=True)
    return Groups._from_slots([(codes, np.arange(len(names)))], clusters)  # type: ignore[arg-type]
