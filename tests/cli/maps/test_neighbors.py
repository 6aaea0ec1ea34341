"""Neighbours and bridges, against brute force; and the flags that choose them."""

from itertools import combinations
from pathlib import Path

import numpy as np
import pytest
from scipy.sparse.csgraph import minimum_spanning_tree
from scipy.spatial.distance import cdist

from equiclust.cli.maps.neighbors import delaunay_pairs, nearest_points, shortest_bridges, touching

shapely = pytest.importorskip("shapely")


@pytest.mark.parametrize(
    ("low", "high"), [((0, 58), (8, 62)), ((176, 58), (184, 62)), ((0, 84), (360, 90)), ((0, -80), (360, 80))]
)
def test_delaunay_triangles_have_empty_circles_on_the_sphere(low, high):
    points = np.random.default_rng(0).uniform(low, high, (20, 2))
    east, north = np.radians(points).T
    vectors = np.column_stack([np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)])
    expected = set()
    for corners in combinations(range(20), 3):
        a, b, c = vectors[list(corners)]
        normal = np.cross(b - a, c - a)
        if ((np.delete(vectors, corners, axis=0) - a) @ normal * np.sign(normal @ a) < 0).all():
            expected.update(combinations(corners, 2))
    points[:, 0] = (points[:, 0] + 180) % 360 - 180
    assert set(map(tuple, delaunay_pairs(points, degrees=True).tolist())) == expected


def test_polygons_touch_across_the_date_line_and_by_edge_or_corner(squares):
    shapes = np.array([shapely.box(179, 0, 180, 1), shapely.box(-180, 0, -179, 1), shapely.box(-180, 1, -179, 2)])
    assert touching(shapes, degrees=True).tolist() == [[0, 1], [0, 2], [1, 2]]
    assert touching(shapes, degrees=True, corners=False).tolist() == [[0, 1], [1, 2]]
    assert touching(shapes).tolist() == [[1, 2]]


@pytest.mark.parametrize("seed", range(4))
def test_bridges_are_a_minimum_spanning_tree_of_the_islands(seed):
    rng = np.random.default_rng(seed)
    points = rng.random((40, 2)) if seed else np.array(list(np.ndindex(8, 5)), float)
    neighbors = rng.integers(40, size=(15, 2))
    lengths = cdist(points, points)
    bridges = shortest_bridges(neighbors, 40, nearest_points(points, degrees=False))
    total = lengths[tuple(bridges.T)].sum()
    lengths[tuple(neighbors.T)] = 1e-7
    tree = minimum_spanning_tree(lengths).data
    assert len(bridges) == (tree > 1e-6).sum() and total == pytest.approx(tree[tree > 1e-6].sum())


def test_bridges_join_an_island(run, save_map, squares):
    # The long ward has the nearest shore to the island, though not the nearest centroid.
    save_map("in.geojson", [*squares(), shapely.box(8, 49.875, 10.7, 50), *squares(1, 10.75, 50)])
    line = "fit in.geojson -k 2 --id name --equal-size --connected --effort 0.1"
    assert "--bridges nearest" in run(line, 3).err
    assert "1 pair of neighbours: row 5 (name 'w4') and row 6 (name 'w5')." in run(f"{line} --bridges nearest").err
    Path("ferries.csv").write_text("w5,w3\n")
    assert "no island" in run(f"{line} --bridges ferries.csv --bridges nearest -o out.geojson").err
    run("audit out.geojson --connected", 1)
    Path("rules.toml").write_text('[connected]\nbridges = [["w5", "w3"]]\ncontiguity = "corner"\n')
    run("audit out.geojson --id name --constraints rules.toml")
    assert "is the input" in run(f"{line} --bridges ferries.csv -o ferries.csv", 2).err
    assert "Give --connected" in run("fit in.geojson -k 2 --bridges nearest", 2).err


def test_contiguity(run, save_map):
    save_map("in.geojson", columns={"cluster": [0, 1, 1, 0]})
    for flag, code in (("", 0), ("--contiguity corner", 0), ("--contiguity edge", 1), ("--contiguity rook", 2)):
        run(f"audit in.geojson --connected {flag}", code)


def test_multipoints_are_points(run, save_map):
    save_map("in.shp", [shapely.MultiPoint([(x, 50)]) for x in range(4)], {"cluster": [0, 0, 1, 1], "b": [0, 1, 0, 1]})
    run("audit in.shp --connected")
    run("audit in.shp --connected --label b", 1)


def test_features_are_not_guessed_to_be_places(run):
    Path("in.csv").write_text("age,income\n1,5\n2,7\n4,6\n")
    for line in ("in.csv", "in.csv --features age,income", "people.csv"):
        assert "needs each row's place" in run(f"fit {line} -k 1 --connected", 2).err
    assert "as places on a plane" in run("fit people.csv -k 1 --features x,y --connected").err
