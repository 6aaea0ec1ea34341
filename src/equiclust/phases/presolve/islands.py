"""The parts of the graph of neighbours that no connected cluster can span."""

from dataclasses import dataclass

import numpy as np

from equiclust.constraints.links import components
from equiclust.model.items import Items

# Ratios of sums in floats are trusted to this fraction.
_ROUNDING = 1e-9


@dataclass(frozen=True, eq=False)
class Islands:
    """With no hard `Connected`, all items are one island.

    Attributes:
        fewest, most: the range of each island's number of clusters, as far as its totals tell.
    """

    of_item: np.ndarray
    fewest: np.ndarray
    most: np.ndarray

    @classmethod
    def of(cls, items: Items) -> "Islands":
        edges, resources, k = items.links.neighbors, items.resources, items.n_clusters
        of_item = np.zeros(len(items), np.int64) if edges is None else components(items.of_row[edges], len(items))
        counts, hard = np.bincount(of_item), resources.hard
        totals = resources.used(of_item, len(counts))[:, hard]
        # Both sides of each resource, as upper bounds on the amount or on its negative.
        totals = np.c_[totals, -totals]
        limits = np.r_[resources.high[:k, hard].max(axis=0), -resources.low[:k, hard].min(axis=0)]
        with np.errstate(all="ignore"):
            ratio = totals / limits
        fewest = np.where(limits > 0, np.ceil(ratio - _ROUNDING), 1).max(axis=1, initial=1)
        most = np.where(limits < 0, np.floor(ratio + _ROUNDING), np.inf).min(axis=1, initial=np.inf)
        most[((limits == 0) & (totals > _ROUNDING * np.abs(totals).max(initial=0))).any(axis=1)] = 0
        # Rows of no weight may stay in a cluster that counts as empty, and is free of its bounds.
        weightless = (np.bincount(of_item, items.weights) == 0) & items.problem.request.allow_empty
        return cls(of_item, fewest, np.where(weightless, counts, np.minimum(most, counts)))

    def __len__(self) -> int:
        return len(self.most)

    def members(self) -> list[np.ndarray]:
        return np.split(np.argsort(self.of_item, kind="stable"), np.cumsum(np.bincount(self.of_item))[:-1])

    def shares_of(self, n_clusters: int, sizes: np.ndarray) -> np.ndarray:
        """A number of clusters for each island: within its range if that can be, and by its size.

        If there are too few clusters, or an island can fill none, the smallest get none and are to be left out.
        """
        if len(self) == 1:
            return np.array([n_clusters])
        totals, counts = np.bincount(self.of_item, sizes), np.minimum(self.fewest, self.most).astype(np.int64)
        if counts.sum() > n_clusters:
            counts = np.zeros(len(self), np.int64)
            counts[np.argsort(-totals, kind="stable")[:n_clusters]] = 1
        for _ in range(n_clusters - counts.sum()):
            counts[np.lexsort((totals / np.maximum(counts, 0.5), counts < self.most))[-1]] += 1
        return counts
