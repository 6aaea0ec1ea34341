"""Items as the rows of a problem of their own, so that the engine serves rows that stay together."""

import copy

import numpy as np
from scipy import sparse

from equiclust.constraints.amounts import Total
from equiclust.geometry.finite import Finite
from equiclust.model.items import Items
from equiclust.model.problem import Problem


def merged_problem(items: Items) -> Problem:
    """Each item is a row at its mean, or where there are no means at its first row. Each resource is a load.

    For k-means this is the same problem but for a constant. Otherwise it is only near enough to start a search from.
    """
    space, points = items.problem.space, items.rows.points
    if isinstance(space, Finite):
        space = copy.copy(space)
        space.on_rows = False
    averaged = not space.finite and not sparse.issparse(points)
    places = items.averaged(np.asarray(points)) if averaged else points[items.first_rows]
    totals = [Total(r, low, high) for r, (low, high) in enumerate(zip(items.low.T, items.high.T, strict=True))]
    return Problem.of(
        space,
        places,
        totals,
        items.n_clusters,
        sample_weight=items.weights,
        attributes=dict(enumerate(items.amounts.T)),
        allow_empty=items.problem.request.allow_empty,
    )
