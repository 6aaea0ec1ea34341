"""Saving a model with the recipe for its table, and the job of `assign`: labelling new rows with both."""

import re
from collections.abc import Sequence

import numpy as np

from equiclust._errors import InfeasibleError
from equiclust.cli.tables import ReadOptions, Recipe, TableError, apply_recipe
from equiclust.estimators.base import FairClusterer
from equiclust.estimators.storage import load
from equiclust.jobs.fitting import outcome_of, tally_of
from equiclust.jobs.loading import Data, Notify, read
from equiclust.jobs.method import Measure
from equiclust.jobs.outcome import Outcome, Solution
from equiclust.jobs.rules import Rule, bind, check_classes


def save_model(path: str, model: FairClusterer, recipe: Recipe) -> None:
    model.save(path, metadata={"recipe": recipe.to_dict()})


def load_model(path: str) -> tuple[FairClusterer, Recipe]:
    model = load(path)
    metadata = model.metadata_ or {}
    if not isinstance(model, FairClusterer) or "recipe" not in metadata:
        raise ValueError(f"{path} is not a model with its columns and scaling. Write one with fit --save-model.")
    return model, Recipe.from_dict(metadata["recipe"])


def load_batch(
    source: str, options: ReadOptions, recipe: Recipe, missing: str | None, features_only: bool, notify: Notify
) -> Data:
    table = read(source, options, notify)
    prepared = apply_recipe(recipe, table, missing=missing, features_only=features_only)
    notify(prepared.notices)
    if not prepared.kept.any():
        raise TableError(f"No row of {table.name} is left to label. Fill in its missing values.")
    return Data(table, prepared)


def assign_data(
    model: FairClusterer, data: Data, rules: Sequence[Rule], *, allow_empty: bool, nearest: bool
) -> tuple[np.ndarray, Outcome]:
    """Labels under the model's constraints, or under `rules` if there are any, or with `nearest` under none."""
    constraints = [] if nearest else bind(rules, data.group_names) if rules else model.constraints_
    check_classes(data.groups, constraints)
    allow_empty = allow_empty or model.allow_empty or not constraints
    try:
        with data.naming_rows():
            found = model.assign(data.points, **data.arguments, constraints=constraints, allow_empty=allow_empty)
    except InfeasibleError as error:
        # The model fixes k, so advice about it is of no use here.
        cause = re.sub(r" (Use|Try) \.", "", re.sub(r"\bk [≤=] \d+(,\d+)*( or )?", "", str(error)))
        raise InfeasibleError(f"{cause} To label these rows with no constraint, give --nearest.") from None
    measure = Measure.of(model)
    solution = Solution(measure, measure.shown(found.cost), found.gap, model.cluster_centers_)
    tally = tally_of(data, found.labels, constraints, model.n_clusters, allow_empty)
    return found.labels, outcome_of(data, found.labels, tally, solution)
