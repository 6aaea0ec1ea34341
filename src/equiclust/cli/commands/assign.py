"""`equiclust assign`: label new rows with a saved model."""

import re
from dataclasses import replace
from typing import TYPE_CHECKING, Annotated

import typer

from equiclust._errors import InfeasibleError
from equiclust.cli import options
from equiclust.cli.declaring import command, flags
from equiclust.cli.failures import AS_NEAR
from equiclust.cli.messages import Messages
from equiclust.cli.outputs import Outputs
from equiclust.cli.rule_flags import constraints, softening

if TYPE_CHECKING:
    from equiclust.cli.loading import Dataset
    from equiclust.cli.rules import Rule
    from equiclust.cli.softening import Softening
    from equiclust.cli.tables import ReadOptions
    from equiclust.constraints.base import Constraint
    from equiclust.estimators.base import FairClusterer
    from equiclust.model.result import Assignment


@command
def assign(
    model: Annotated[str, typer.Argument(metavar="MODEL", help="A file written by `fit --save-model`.")],
    file: options.InputFile,
    rules: "list[Rule]" = flags(constraints, without=("center_counts",)),
    soft: "Softening" = flags(softening),
    id_column: options.Id = None,
    allow_empty: options.AllowEmpty = False,
    nearest: Annotated[
        bool, options.option("Constraints", "--nearest", None, "Give each row its nearest centre, with no constraint.")
    ] = False,
    outputs: Outputs = flags(Outputs, without=("save_model",)),
    names: options.Names = None,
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
    from equiclust.cli.binding import attributes_of
    from equiclust.cli.describing import Clustered
    from equiclust.cli.loading import load
    from equiclust.cli.models import SavedModel
    from equiclust.cli.naming import split_cluster_names
    from equiclust.cli.plans import for_model, named

    outputs.check_paths(say, [model, file], rules)
    if nearest and (rules or soft.prices):
        raise ValueError("--nearest keeps no constraint. Leave out either it or the constraints.")
    with say.working():
        saved = SavedModel.load(model)
        fitted, recipe = saved.model, saved.recipe
        fitted.set_params(time_limit=time_limit, n_jobs=threads)
        recipe = replace(recipe.features_only() if nearest else recipe, missing=missing or recipe.missing)
        kept = [] if nearest or rules else _own_constraints(fitted)
        data = load(
            file, read, recipe, rules, say, extras=attributes_of(kept), id_column=id_column, check=outputs.check_table
        )
        if not len(data):
            raise ValueError(f"No row of {data.name} is left to label. Fill in its missing values.")
        data = for_model(data, saved, rules, kept, split_cluster_names(names))
        table, binder = outputs.plan_table(data, say), data.binder
        if rules:
            wanted = binder.bind(rules, soft)
        else:
            adapted = binder.adapt(kept, saved.left_out_share)
            soft.check([], adapted)
            wanted = soft.of_constraints(adapted, binder.cost_unit)
        allow_empty = allow_empty or fitted.allow_empty or not wanted
        say.stage(f"Assigning {len(data):,} rows")
        clustered = Clustered(data, fitted, _assigned(fitted, data, wanted, allow_empty))
        scorecard = clustered.scorecard(wanted, allow_empty)
        findings = clustered.findings(scorecard, clustered.costs(), plotted=outputs.report is not None)
        findings = named(findings, data)
        added = clustered.columns(outputs.explain)
    outputs.deliver(say, data, findings, rules, table=table, columns=added)


def _own_constraints(model: "FairClusterer") -> "list[Constraint]":
    """Quotas have chosen the model's centres, and say nothing about new rows."""
    from equiclust.cli.constraints import kind_of

    for constraint in model.constraints_:
        if getattr(constraint, "_names_rows", False):
            raise ValueError(
                f"The model's {kind_of(constraint).name} constraint names the rows that it was fitted to. Give all "
                "the constraints for these rows as flags, or give --nearest."
            )
    return [constraint for constraint in model.constraints_ if not kind_of(constraint).site_keys]


def _assigned(model: "FairClusterer", data: "Dataset", wanted: "list[Constraint]", allow_empty: bool) -> "Assignment":
    data.binder.check_classes()
    try:
        with data.naming_rows():
            return model.assign(data.points, **data.per_row, constraints=wanted, allow_empty=allow_empty)
    except InfeasibleError as error:
        # The model fixes k, so advice about it is of no use here.
        cause = re.sub(r" (Use|Try) \.", "", re.sub(r"\bk [≤=] \d+(,\d+)*( or )?", "", str(error)))
        cause, as_near, soft = cause.partition(AS_NEAR)
        message = f"{cause} To label these rows with no constraint, give --nearest.{as_near}{soft}"
        raise InfeasibleError(message) from None
