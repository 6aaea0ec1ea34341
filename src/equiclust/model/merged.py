"""Items as the rows of a problem of their own, so that the engine serves rows that stay together."""

import copy

import numpy as np
from scipy import sparse

from equiclust.constraints.amounts import Total
from equiclust.geometry.finite import Finite
from equiclust.model.items import Items
from equiclust.model.problem import Problem


def merged_problem(items: Items) -> Problem:
    """Each item is a row at its mean, or where there are no means at its first row. Each hard resource is a load.

    For k-means this is the same problem but for a constant. Otherwise it is only near enough to start a search from.
    """
    space, points, resources, k = items.problem.space, items.rows.points, items.resources, items.n_clusters
    if isinstance(space, Finite):
        space = copy.copy(space)
        space.on_rows = False
    averaged = not space.finite and not sparse.issparse(points)
    places = items.averaged(np.asarray(points)) if averaged else points[items.first_rows]
    hard = np.flatnonzero(resources.hard).tolist()
    return Problem.of(
        space,
        places,
        [Total(resource, resources.low[:k, resource], resources.high[:k, resource]) for resource in hard],
        k,
        sample_weight=items.weights,
        attributes={resource: resources.column(resource) for resource in hard},
        allow_empty=items.problem.request.allow_empty,
    )
