"""What a model's file holds. The names here are part of the format."""

from dataclasses import fields
from typing import Any

import numpy as np
from scipy import sparse

from equiclust.coresets.coreset import Coreset
from equiclust.coresets.stream import StreamingCoreset
from equiclust.data.chunks import is_dask
from equiclust.model.result import Assignment
from equiclust.storage.archive import restored_metric, stored_metric

# By name in the file, the attributes that are stored as they are. A model need not have them all.
_PLAIN = {
    "cluster_centers": "cluster_centers_",
    "medoid_indices": "medoid_indices_",
    "constraints": "constraints_",
    "guarantee": "guarantee_",
    "n_iter": "n_iter_",
    "progress": "progress_",
    "rows_digest": "_rows_digest",
    "sites": "_sites",
    "n_features": "n_features_in_",
    "feature_names": "feature_names_in_",
    "metric_params": "_metric_options",
    "n_clusters": "_n_features_out",
}


def _plain(parameter: Any) -> Any:
    """Centres may have been given as a frame, a range or any kind of sparse array."""
    if isinstance(parameter, sparse.sparray):
        return sparse.csr_array(parameter)
    if hasattr(parameter, "to_numpy") or isinstance(parameter, range) or is_dask(parameter):
        return np.asarray(parameter)
    return parameter


def model_state(model: Any) -> dict[str, Any]:
    known, parameters = vars(model), model.get_params(deep=False)
    if "metric" in parameters:
        parameters["metric"] = stored_metric(parameters["metric"])
    if isinstance(parameters["random_state"], np.random.RandomState | np.random.Generator):
        parameters["random_state"] = None
    parameters = {name: _plain(value) for name, value in parameters.items()}
    state = {"parameters": parameters} | {name: known[own] for name, own in _PLAIN.items() if own in known}
    if "assignment_" in known:
        state["assignment"] = {field.name: getattr(model.assignment_, field.name) for field in fields(Assignment)}
        if not isinstance(model.labels_, np.ndarray):  # Lazy labels may not fit in memory.
            state["assignment"]["labels"] = None
    return state | {
        name: known[own]._stored() for name, own in (("coreset", "coreset_"), ("stream", "_stream")) if own in known
    }


def restored_model(kind: Any, state: dict[str, Any], metric: Any) -> Any:
    parameters = state["parameters"]
    chosen = restored_metric(parameters.get("metric", "euclidean"), metric)
    model = kind(**parameters | ({"metric": chosen} if "metric" in parameters else {}))
    vars(model).update({own: state[name] for name, own in _PLAIN.items() if name in state})
    function = chosen if callable(chosen) else None
    if "stream" in state:
        model._stream = StreamingCoreset._restored(state["stream"], function)
    if "coreset" in state:
        model.coreset_ = Coreset._restored(state["coreset"], function)
    if "assignment" in state or "stream" not in state:
        model.assignment_ = found = Assignment(**state["assignment"])
        model.labels_, model.inertia_ = found.labels, found.cost
        centers = model.cluster_centers_ if chosen != "precomputed" else model.medoid_indices_
        # Kernels do not check their indices, so centres of the wrong shape must not reach them.
        width = getattr(model, "n_features_in_", None)
        if centers.shape[0] != len(found.counts) or (centers.ndim == 2 and centers.shape[1] != width):
            raise ValueError("its centres do not fit its counts or its features")
    complete_results(model)
    return model


def complete_results(model: Any) -> None:
    """Give a model from a file or a pickle the results that follow from its others, or that its release lacked."""
    known = vars(model)
    if "assignment_" in known:
        known.setdefault("n_clusters_", len(model.assignment_.counts))
        known.setdefault("progress_", [])
