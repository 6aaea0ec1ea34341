"""Which shapes or points are neighbours, and the shortest bridges between islands of them.

Points are rows of x and y. With `degrees`, those are longitude and latitude on a sphere.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import minimum_spanning_tree
from scipy.spatial import ConvexHull, Delaunay, KDTree, QhullError

from equiclust.constraints.links import components
from equiclust.report.units import plane_of

from .extra import geo_module

# Given some rows and others, it finds for each of the first the position of the nearest other, and the distance.
Nearest = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]


def touching(shapes: np.ndarray, *, degrees: bool = False, corners: bool = True) -> np.ndarray:
    """The pairs of shapes that overlap or share an edge, and with `corners` those that share only a point."""
    shapely = geo_module("shapely", "Finding neighbours")
    rows, copies = np.arange(len(shapes)), shapes
    if degrees:
        # A shape at the map's western edge is repeated beyond the eastern one, where its neighbours are.
        west, _, east, _ = shapely.bounds(shapes).T
        at_edge = np.flatnonzero(west + 360 <= np.nanmax(east, initial=-np.inf))
        moved = shapely.transform(shapes[at_edge], lambda points: points + np.array([360, 0]))
        rows, copies = np.r_[rows, at_edge], np.r_[shapes, moved]
    pairs = shapely.STRtree(copies).query(copies, predicate="intersects").T
    pairs = pairs[pairs[:, 0] < pairs[:, 1]]
    if not corners:
        valid = shapely.make_valid(copies)
        pairs = pairs[shapely.length(shapely.intersection(valid[pairs[:, 0]], valid[pairs[:, 1]])) > 0]
    pairs = np.sort(rows[pairs], axis=1)
    return np.unique(pairs[pairs[:, 0] != pairs[:, 1]], axis=0)


def delaunay_pairs(points: np.ndarray, *, degrees: bool = False) -> np.ndarray:
    """The edges of the Delaunay triangulation. Rows at one place are neighbours, and share their other neighbours."""
    if degrees:
        points = plane_of(points[:, ::-1], True)
    places, firsts, place_of = np.unique(points, axis=0, return_index=True, return_inverse=True)
    edges, place_of = _edges(places, degrees), place_of.ravel()
    graph = sparse.coo_array((np.ones(len(edges), bool), tuple(edges.T)), shape=(len(places),) * 2).tocsr()
    rows, others = (graph + graph.T)[place_of].nonzero()
    order = np.argsort(place_of, kind="stable")
    alike = np.column_stack([order[:-1], order[1:]])[np.diff(place_of[order]) == 0]
    return np.unique(np.sort(np.vstack([np.column_stack([rows, firsts[others]]), alike]), axis=1), axis=0)


def _edges(places: np.ndarray, degrees: bool) -> np.ndarray:
    """The places are distinct and sorted, so if they lie on one line, each is a neighbour of the next."""
    chain = np.column_stack([np.arange(len(places) - 1), np.arange(1, len(places))])
    centered = places - places.mean(axis=0)
    if np.linalg.matrix_rank(centered, rtol=1e-10) < 2:
        return chain
    try:
        found = _on_sphere(places) if degrees else Delaunay(centered)
    except QhullError:
        return chain
    sides = np.column_stack([found.simplices.ravel(), np.roll(found.simplices, 1, axis=1).ravel()])
    # A place that is too near another to be a corner of a triangle is joined to its nearest corner.
    return np.vstack([sides, found.coplanar[:, [0, 2]]])


def _on_sphere(places: np.ndarray) -> Any:
    """The spherical Delaunay triangulation is the convex hull of the points in space.

    For one region, the hull would also have triangles that reach round the back of the Earth. A stereographic
    projection keeps circles, so its planar triangulation is the same without those.
    """
    vectors = _unit_vectors(places)
    if len(places) > 3 and (vectors @ vectors.mean(axis=0)).min() <= 0:
        return ConvexHull(vectors, qhull_options="Qc")
    return Delaunay(_projection_about(places)(places))


def _unit_vectors(points: np.ndarray) -> np.ndarray:
    longitude, latitude = np.radians(points).T
    ring = np.cos(latitude)
    return np.column_stack([ring * np.cos(longitude), ring * np.sin(longitude), np.sin(latitude)])


def _projection_about(places: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """The stereographic projection that is centred on the middle of these places."""
    middle = _unit_vectors(places).mean(axis=0)
    axes = np.linalg.svd(middle[None])[2]
    if axes[0] @ middle < 0:
        axes = -axes

    def project(points: np.ndarray) -> np.ndarray:
        turned = _unit_vectors(points) @ axes.T
        return turned[:, 1:] / np.maximum(1 + turned[:, :1], np.finfo(float).eps)

    return project


def nearest_points(points: np.ndarray, *, degrees: bool) -> Nearest:
    located = _unit_vectors(points) if degrees else points

    def nearest(rows: np.ndarray, others: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        distances, found = KDTree(located[others]).query(located[rows])
        return found, distances

    return nearest


def nearest_shapes(shapes: np.ndarray, *, degrees: bool) -> Nearest:
    """Distances are from shore to shore, and not between centroids."""
    shapely = geo_module("shapely", "Finding neighbours")
    if degrees:
        shapes = shapely.transform(shapes, _projection_about(shapely.bounds(shapes)[:, :2]))

    def nearest(rows: np.ndarray, others: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        tree = shapely.STRtree(shapes[others])
        pairs, distances = tree.query_nearest(shapes[rows], return_distance=True, all_matches=False)
        return pairs[1], distances

    return nearest


def shortest_bridges(neighbors: np.ndarray, n_rows: int, nearest: Nearest) -> np.ndarray:
    """The pairs of least total length that join all islands of a graph into one, by Borůvka's algorithm."""
    bridges = np.zeros((0, 2), np.int64)
    while (island := components(np.vstack([neighbors, bridges]), n_rows)).any():
        partner, distance = _nearest_elsewhere(island, nearest)
        by_distance = np.argsort(distance, kind="stable")
        starts = by_distance[np.sort(np.unique(island[by_distance], return_index=True)[1])]
        # Each island offers its shortest bridge. Two may offer the same one, and ties can close a ring. A spanning
        # tree drops those; each edge weighs its rank, from 1, which also identifies it.
        ranks = np.arange(1, len(starts) + 1)
        offers = sparse.coo_matrix((ranks, (island[starts], island[partner[starts]])), shape=(len(starts),) * 2)
        chosen = starts[np.sort(minimum_spanning_tree(offers).data).astype(np.int64) - 1]
        bridges = np.vstack([bridges, np.sort(np.column_stack([chosen, partner[chosen]]), axis=1)])
    return bridges


def _nearest_elsewhere(island: np.ndarray, nearest: Nearest) -> tuple[np.ndarray, np.ndarray]:
    """For each row, the nearest row of another island, and its distance.

    Any two islands' numbers differ in some bit, so two searches for each bit cover all pairs of islands.
    """
    partner, distance = np.zeros(len(island), np.int64), np.full(len(island), np.inf)
    for bit in range(int(island.max()).bit_length()):
        is_set = (island >> bit) % 2 == 1
        for side in (is_set, ~is_set):
            rows, others = np.flatnonzero(side), np.flatnonzero(~side)
            found, lengths = nearest(rows, others)
            better = lengths < distance[rows]
            partner[rows[better]], distance[rows[better]] = others[found[better]], lengths[better]
    return partner, distance
