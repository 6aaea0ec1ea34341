"""What a model remembers of its sites, so that a later batch meets the same bounds."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from equiclust.constraints.attributes import Attributes
from equiclust.constraints.base import Constraint
from equiclust.constraints.groups import is_missing
from equiclust.constraints.site_rules import read_sites
from equiclust.geometry.base import Centers
from equiclust.model.problem import Problem


def remembered_sites(problem: Problem, centers: Centers) -> dict[str, Any]:
    """The number of sites, the chosen ones, and their values in the columns that the constraints name.

    This is saved with a model, so its keys are part of the file format.
    """
    sites = problem.request.census.sites
    columns = {} if sites is None else {name: _plain(column[centers]) for name, column in sites.columns.items()}
    return {"count": getattr(problem.space, "n_sites", 0), "chosen": np.array(centers), "columns": columns}


def _plain(values: np.ndarray) -> np.ndarray:
    """With None for a missing value, since a file cannot hold pandas's own."""
    if values.dtype != object:
        return values
    return np.fromiter((None if is_missing(value) else value for value in values), object, len(values))


def columns_by_cluster(
    remembered: dict[str, Any] | None, constraints: Sequence[Constraint], site_attributes: Any
) -> dict[Hashable, np.ndarray] | None:
    """The table of sites with a row for each cluster: from a new table of all sites, or else as it was in the fit."""
    if remembered is None:
        if site_attributes is not None:
            raise ValueError("This model has no record of its sites. Fit a FairKMedoids with site_attributes=.")
        return None
    if site_attributes is None:
        return remembered["columns"]
    sites = read_sites(constraints, Attributes(site_attributes, remembered["count"], of_sites=True))
    return None if sites is None else {name: column[remembered["chosen"]] for name, column in sites.columns.items()}
