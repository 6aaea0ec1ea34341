"""`load`: from a file to the model, coreset or checkpoint that it holds."""

from typing import Any

from equiclust.coresets.coreset import Coreset
from equiclust.coresets.stream import StreamingCoreset
from equiclust.estimators.anticlustering import Anticlustering
from equiclust.estimators.euclidean import FairKMeans, FairKMedian
from equiclust.estimators.medoids import FairKMedoids
from equiclust.storage import archive

_KINDS: dict[str, Any] = {
    "coreset": Coreset,
    "stream": StreamingCoreset,
    **{model._stored_as: model for model in (FairKMeans, FairKMedian, FairKMedoids, Anticlustering)},
}


def load(path: archive.FilePath, *, metric: Any = None) -> Any:
    """Read the estimator, `Coreset` or `StreamingCoreset` that `save` wrote. No code in the file is ever run.

    The result's `metadata_` is what was passed to `save`.

    Args:
        metric: the function, if the metric was one: functions are not stored.

    Raises:
        ValueError: the file is of another kind, damaged, or from a newer version.
    """
    stored = archive.read(path)
    with archive.blaming(path):
        loaded = _KINDS[stored.kind]._restored(stored.state, metric)
    loaded.metadata_ = stored.metadata
    return loaded
