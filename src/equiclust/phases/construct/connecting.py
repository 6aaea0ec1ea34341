"""Making clusters connected: each keeps one piece, and the other items join the nearest piece that is kept."""

import numpy as np
from scipy.sparse.csgraph import dijkstra

from equiclust.constraints.links import components
from equiclust.model.items import Items


def connected(items: Items, labels: np.ndarray) -> np.ndarray:
    """A cluster keeps its piece with the most hard pins, or else its largest. Rows that are left out stay so."""
    item, graph = items.relations.nodes
    own, edges, pins = labels[item], np.column_stack(graph.nonzero()), items.relations.pins
    piece = components(edges[own[edges[:, 0]] == own[edges[:, 1]]], len(item))
    pinned = np.isin(item, pins.item[pins.hard & (labels[pins.item] == pins.other)])
    order = np.lexsort((piece, -np.bincount(piece)[piece], -np.bincount(piece, pinned)[piece], own))
    inside = own < items.n_clusters
    kept = np.isin(piece, piece[order[np.unique(own[order], return_index=True)[1]]]) & inside
    if kept.sum() in (0, inside.sum()):
        return labels
    sources = dijkstra(graph, indices=np.flatnonzero(kept), unweighted=True, min_only=True, return_predecessors=True)[2]
    mended = labels.copy()
    mended[item] = np.where((sources >= 0) & inside, own[np.maximum(sources, 0)], own)
    return mended
