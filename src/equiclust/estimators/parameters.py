"""An estimator's parameters, checked against the rows and turned into the settings of the search."""

from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
from sklearn.utils.validation import validate_data

from equiclust._arguments import require_count, seed_from
from equiclust._errors import InfeasibleError
from equiclust.coresets.coreset import Coreset
from equiclust.data.rows import Points
from equiclust.geometry.base import Centers, Space
from equiclust.phases.base import Settings

# The values of `n_clusters` that leave the number to the fit.
CHOSEN_NUMBERS = ("auto", "most")
# With `init="random"`, `n_init="auto"` means this many starts, as it does in scikit-learn.
_RANDOM_STARTS = 10


def check_features(model: Any, X: Any, points: Points, reset: bool) -> None:
    """Note the number and the names of X's features, or compare them with those noted. `points` are X once read."""
    named = getattr(X, "_meta", X) if hasattr(X, "columns") else points  # `_meta` is a Dask frame without its rows.
    validate_data(model, named, reset=reset, skip_check_array=True)


def require_enough_rows(k: int, n: int) -> None:
    if k > n:
        raise InfeasibleError(f"n_clusters={k} is more than the number of rows (n_samples={n}). Use k ≤ {n}.")


def require_room_for_fixed(k: int, space: Space) -> None:
    if len(space.fixed) > k:
        raise ValueError(f"There are {len(space.fixed)} fixed_centers for {k} clusters. Raise n_clusters.")


def number_of_clusters(model: Any, space: Space, points: Points) -> int:
    """The checked number of clusters, or 1 while it is still to be chosen."""
    require_count("n_clusters", model.n_clusters, *CHOSEN_NUMBERS)
    k = 1 if model._auto else int(model.n_clusters)
    require_enough_rows(k, points.shape[0])
    if not model._auto:
        require_room_for_fixed(k, space)
    return k


def require_suited(model: Any, coreset: Coreset) -> None:
    """Refuse a coreset that was built for another objective or metric, or for fewer clusters."""
    built, wanted = coreset._origin.geometry, model._geometry()
    if not built.matches(replace(wanted, options=built.options | wanted.options)):
        raise ValueError(
            f"The coreset was built with {built}, but this {type(model).__name__} needs {wanted}. Build one with that."
        )
    k = model._require_number()
    if k > coreset.n_clusters:
        raise ValueError(
            f"The coreset was built for at most {coreset.n_clusters} clusters. Lower n_clusters, or build one with "
            f"n_clusters={k}."
        )
    if k > len(coreset):
        raise InfeasibleError(
            f"n_clusters={k} is more than the coreset's {len(coreset)} rows. Use k ≤ {len(coreset)}, "
            "or a larger coreset."
        )


def with_fixed_centers(model: Any, space: Space, points: Points) -> Space:
    given = model.fixed_centers
    if given is None or (isinstance(given, list | tuple | range | np.ndarray) and np.size(given) == 0):
        return space
    return space.with_fixed(model._given_centers("fixed_centers", space, points))


def checked_effort(effort: Any) -> float:
    if isinstance(effort, bool) or not (isinstance(effort, Real) and 0.1 <= float(effort) <= 100):
        raise ValueError(f"effort must be a number from 0.1 to 100, such as 1 or 10; got {effort!r}.")
    return float(effort)


def settings_of(model: Any, space: Space, points: Points, k: int) -> Settings:
    require_count("n_init", model.n_init, "auto")
    require_count("coreset_size", model.coreset_size, None)
    if model.coreset_size is not None and model.coreset_size < k:
        raise ValueError(f"coreset_size={model.coreset_size} is below n_clusters={k}. Raise it, or leave it as None.")
    effort = checked_effort(model.effort)
    seed, n_init = seed_from(model.random_state), None if isinstance(model.n_init, str) else int(model.n_init)
    starts = _starts(model, space, points, k, seed, n_init)
    return Settings(seed, starts, n_init, model.coreset_size, effort=effort)


def _starts(model: Any, space: Space, points: Points, k: int, seed: int, n_init: int | None) -> tuple[Centers, ...]:
    if isinstance(model.init, str) and model.init == "k-means++":
        return ()
    if isinstance(model.init, str) and model.init != "random":
        raise ValueError(f"init must be 'k-means++', 'random' or the starting centres; got {model.init!r}.")
    if model._auto:
        raise ValueError(
            f"n_clusters={model.n_clusters!r} chooses its own starts. Leave init out, or give the number of clusters."
        )
    if isinstance(model.init, str):
        rng = np.random.default_rng(seed)
        drawn = [rng.choice(points.shape[0], k, replace=False) for _ in range(n_init or _RANDOM_STARTS)]
        return tuple(space.distinct(space.centers_at(points[rows], rows)) for rows in drawn)
    given = model._given_centers("init", space, points)
    if len(given) != k:
        raise ValueError(f"init has shape {given.shape}, but it must list n_clusters = {k} centres.")
    return (space.distinct(given),)
