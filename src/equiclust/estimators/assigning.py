"""`assign`: constrained labels for centres that are given."""

import warnings
from typing import Any

import numpy as np

from equiclust._run import running
from equiclust.constraints.kinds import as_constraints
from equiclust.data.rows import Points
from equiclust.data.together import read_together
from equiclust.geometry.base import Centers, Space
from equiclust.geometry.inputs import finite_space, with_centers
from equiclust.model.problem import Problem
from equiclust.model.result import Assignment
from equiclust.solve.finish import assign_problem


def assign(
    X: Any,
    centers: Any,
    constraints: Any = None,
    *,
    sensitive_features: Any = None,
    sample_weight: Any = None,
    attributes: Any = None,
    site_attributes: Any = None,
    objective: str = "means",
    metric: Any = "euclidean",
    allow_empty: bool = True,
    exact: bool = False,
    split: bool = False,
    time_limit: float | None = None,
    n_jobs: int | None = None,
) -> Assignment:
    """Give every row a centre, at the least cost that the constraints allow.

    Args:
        X: rows × features, dense or sparse; any objects for a callable metric; rows × sites for "precomputed".
        centers: one for each cluster, like the rows of X; for "precomputed", column numbers of X.
        constraints: one or a list. None means `Proportional(0.2)` when there are groups.
        sensitive_features: each row's groups, in one column or several.
        sample_weight: each row's weight, which counts in costs, shares and sizes.
        attributes: a data frame or dict with the columns that constraints name. They never enter the cost.
        site_attributes: likewise with a row for each centre, for bounds and opening costs that name a column.
        objective: "means" sums squared distances, and "median" distances. "center" minimises the greatest distance,
            and then the sum.
        metric: a name known to scikit-learn or SciPy, "precomputed", or a function of two rows.
        allow_empty: whether a centre may get no rows. It is then free of lower bounds such as `Size(min=)`.
        exact: solve the mixed-integer program to optimality. If `time_limit` comes first, this warns and returns the
            best labels so far, with their gap.
        split: let a row's weight be divided in whole units; see `Assignment.flows`. Fractional weights are first
            rounded to about a billionth of their total.
        time_limit: seconds after which to stop improving.
        n_jobs: threads; all cores by default.

    Raises:
        InfeasibleError: no labels meet the constraints.
        TimeLimitError: none were found in the time allowed.
    """
    X, sensitive_features, sample_weight, attributes = read_together(X, sensitive_features, sample_weight, attributes)
    on_sites = any(rule._site_columns() for rule in as_constraints(constraints, False))
    space, points, placed = (at_sites if on_sites else with_centers)(X, centers, objective, metric)
    with running(n_jobs, time_limit) as run:
        problem = Problem.of(
            space,
            points,
            constraints,
            len(placed),
            sensitive_features=sensitive_features,
            sample_weight=sample_weight,
            attributes=attributes,
            site_attributes=site_attributes,
            allow_empty=allow_empty,
            divisible=split,
        )
        result = assign_problem(problem, placed, run, exact=exact)
    if exact and not result.optimal:
        cause, advice = "reached the limits of floating point", ""
        if problem.links:
            cause = "had too many divisions to try under rules on particular rows"
        elif time_limit is not None:
            cause, advice = "ran out of time", " Raise time_limit to go on."
        message = f"exact=True {cause}. The labels are valid, and within {result.gap:.3%} of the optimum.{advice}"
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    return result


def at_sites(
    X: Any, centers: Any, objective: str, metric: Any, options: dict[str, Any] | None = None
) -> tuple[Space, Points, Centers]:
    """`with_centers` for rules that read `site_attributes`: centre j is site j, whatever the metric."""
    space, points = finite_space(X, objective, metric, centers, options, "centers")
    return space, points, np.arange(space.n_sites)
