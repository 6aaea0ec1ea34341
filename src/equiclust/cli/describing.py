"""From a table's labels to the findings that the summary, the JSON record and the report read."""

from typing import Any

import numpy as np

from equiclust._run import running
from equiclust.cli.loading import Dataset
from equiclust.constraints.auditing import audit
from equiclust.constraints.base import Constraint
from equiclust.estimators.base import FairClusterer
from equiclust.problem.problem import Problem
from equiclust.report.findings import Costs, DrawnRows, Findings, Profile, sampled_rows
from equiclust.report.scorecard import Scorecard


def scorecard_of(
    data: Dataset, labels: Any, constraints: list[Constraint], k: int | None, allow_empty: bool
) -> Scorecard:
    return Scorecard.of(audit(labels, constraints=constraints, n_clusters=k, allow_empty=allow_empty, **data.per_row))


def findings_of(data: Dataset, scorecard: Scorecard, costs: Costs | None = None, **plotted: Any) -> Findings:
    recipe = data.recipe
    rows = data.rows.survey.rows
    return Findings(data.name, rows, recipe.units(), scorecard, costs, weight_column=recipe.weight, **plotted)


def plotted(data: Dataset, model: FairClusterer, labels: Any) -> dict[str, Any]:
    """What the report draws of the rows: a sample, and each cluster's means."""
    rows = sampled_rows(len(data))
    own = labels[rows].astype(np.int32)
    if data.matrix is not None:
        return {"drawn": DrawnRows(data.matrix[np.ix_(rows, model.medoid_indices_)], own)}
    drawn = DrawnRows(data.points[rows], own)
    space, _, centers = model._fitted_space(data.points)
    problem = Problem.of(space, data.points, [], len(centers), sample_weight=data.rows.weights)
    with running(model.n_jobs) as run:
        profile = Profile.of(problem.rows, labels, len(centers), drawn.points.mean(axis=0), run)
    return {"drawn": drawn, "profile": profile}
