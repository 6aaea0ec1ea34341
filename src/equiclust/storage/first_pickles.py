"""Reading the pickles of the first release, which hold private objects with the attributes that they had then.

The classes that those pickles name must stay importable by the same paths, or be given a stand-in here.
"""

import sys
from collections.abc import Sequence
from types import ModuleType
from typing import Any

import numpy as np
from scipy import sparse


def plain_state(attributes: dict[str, Any]) -> dict[str, Any]:
    """Convert an object's `__dict__` in the first release to the state that `_plain_state` returns today."""
    if "_origin" in attributes:
        return _coreset(attributes)
    if "_target" in attributes:
        return _stream(attributes)
    if "_table" in attributes:
        table = attributes["_table"]
        return {"classes": attributes["_classes"], "names": table.names, "class_groups": table.codes}
    return dict(attributes)


def _origin(origin: Any) -> dict[str, Any]:
    return {
        "objective": origin.geometry.objective,
        "metric": origin.geometry.metric,
        "metric_params": origin.geometry.options,
        "group_names": origin.table.names,
        "class_groups": origin.table.codes,
        "n_rows": origin.n_rows,
        "feature_names": origin.feature_names,
    }


def _coreset(attributes: dict[str, Any]) -> dict[str, Any]:
    sample = {name: attributes[name] for name in ("points", "indices")}
    sample |= {"classes": attributes["groups"].classes, "weights": attributes["weights"].astype(float)}
    settings = {name: attributes[name] for name in ("n_clusters", "epsilon")}
    return _origin(attributes["_origin"]) | settings | {"sample": sample, "metadata": attributes["metadata_"]}


def _stream(attributes: dict[str, Any]) -> dict[str, Any]:
    state = attributes["_state"]
    levels = [_sample(state.waiting), *(None if level is None else _sample([level]) for level in state.levels)]
    own = {"seed": attributes["_seed"], "levels": levels, "metadata": attributes["metadata_"]}
    return _origin(state.origin) | vars(attributes["_target"]) | own


def _sample(samples: Sequence[Any]) -> dict[str, Any] | None:
    if not samples:
        return None
    return {
        name: _joined([getattr(each, name) for each in samples]) for name in ("points", "indices", "classes", "weights")
    }


def _joined(arrays: list[Any]) -> Any:
    if any(map(sparse.issparse, arrays)):
        return sparse.vstack(list(map(sparse.csr_array, arrays)), format="csr")
    return np.concatenate(arrays)


def _retired_task(*_: Any) -> None:
    raise RuntimeError("These lazy labels were made by equiclust 0.1.0. Make new ones with the model's `assign`.")


# The Dask graphs of old lazy labels name these functions. With stand-ins, the model still opens, without its labels.
_tasks = ModuleType("equiclust.parts.on_dask")
vars(_tasks).update(dict.fromkeys(("_numbered", "_side_by_side", "_spliced", "_unchanged"), _retired_task))
sys.modules[_tasks.__name__] = _tasks
