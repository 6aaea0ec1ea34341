"""Pairs, a radius, fixed centres and connected territories, checked on the written file."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from sklearn.metrics.pairwise import haversine_distances

EXAMPLES = Path(__file__).parents[2] / "examples"
TOWNS = "fit towns.csv --coordinates lat,lon -o out.csv --json --effort 0.1"


@pytest.fixture
def towns(people):
    frame = pd.read_csv(EXAMPLES / "towns.csv").head(60).assign(chain=[*"AABB", *[None] * 56])
    frame.to_csv("towns.csv", index=False)
    return frame


def clusters():
    return pd.read_csv("out.csv", index_col="name").cluster


def test_pairs_from_files_toml_and_a_column(run, towns):
    Path("with.csv").write_text("one,other\nT005,T006\n")
    Path("rules").mkdir()
    Path("rules/apart.csv").write_text("T007;T008\nT001;T003\n")
    Path("rules/all.toml").write_text('[[apart]]\npairs = "apart.csv"\n[[apart]]\npairs = [["T007", "T005"]]\n')
    rules = "--id name --together chain --together-pairs with.csv --constraints rules/all.toml"
    run(f"{TOWNS} -k 2 {rules} --save-model m")
    found = clusters()
    assert found.T001 == found.T002 != found.T003 == found.T004 and found.T005 == found.T006 == found.T008 != found.T007
    run(f"audit out.csv {rules}")
    assert "should be apart is 1" in run("audit out.csv --id name --apart-pairs with.csv", 1).out
    assert "names the rows that it was fitted to" in run("assign m towns.csv", 2).err
    run(f"assign m towns.csv {rules}")


@pytest.mark.parametrize(
    ("pairs", "flags", "code", "words"),
    [
        ("T001,T002", "", 2, "--id COLUMN"),
        ("T001,T002\nT003,T04", "--id name", 2, "row 2 (line 2 of the file) has 'T04'"),
        ("T001,T0002", "--id name", 2, "Did you mean 'T002'?"),
        ("T001,T002\nT003,", "--id name", 2, "lacks one row"),
        ("T001\nT002", "--id name", 2, "has one column"),
        ("A,B", "--id chain", 2, "'A' again on row 2"),
        ("T001,T002", "--id name --together chain", 3, "(name 'T001')"),
        ("T001,T002", "--id name --workers 1", 2, "--apart-pairs needs the whole table in memory"),
    ],
)
def test_bad_pairs(run, towns, pairs, flags, code, words):
    Path("pairs.csv").write_text(pairs)
    assert words in run(f"{TOWNS} -k 2 --apart-pairs pairs.csv {flags}", code).err


def test_a_radius_in_kilometres_with_the_fewest_centres(run, towns):
    record = run(f"{TOWNS} -k auto --radius 30 --explain --save-model m").json
    centers = towns.iloc[[cluster["center_row"] - 1 for cluster in record["clusters"]]]
    km = 6371.0088 * haversine_distances(*(np.radians(each[["lat", "lon"]]) for each in (towns, centers)))
    reach = km[np.arange(60), clusters()]
    assert reach.max() <= 30 and 2 < len(centers) < 9 and "within 30 km of" in record["constraints"][0]
    np.testing.assert_allclose(pd.read_csv("out.csv").cluster_distance, reach, atol=1e-6)
    run("audit out.csv --radius 30")
    run(f"audit out.csv --radius {reach.max() - 0.01}", 1)
    assert run("assign m towns.csv --json").json["constraints"] == record["constraints"]
    assert "-k auto" in run(f"{TOWNS} -k auto", 2).err


def test_fixed_centres(run, towns):
    def centers(flags):
        return run(f"{TOWNS} -k 3 {flags}").json["clusters"]

    assert [each["center_row"] for each in centers("--id name --fixed T009,T004")[:2]] == [9, 4]
    depot = centers(f"--candidates {EXAMPLES / 'depots.csv'} --fixed D03")[0]
    assert (depot["center_candidate"], depot["center_name"]) == (3, "D03")
    Path("fixed.csv").write_text(f"lat,lon\n50.5,5.5\n{towns.lat[6]},{towns.lon[6]}\n")
    new, known, _ = centers("--fixed fixed.csv --id name")
    assert (new["center_row"], new["center_name"], known["center_row"], known["center_name"]) == (None, None, 7, "T007")
    mean = run("fit towns.csv -k 3 --features lat,lon --fixed fixed.csv --json").json["clusters"][0]
    assert mean["center"] == new["center"] == pytest.approx({"lat": 50.5, "lon": 5.5})
    for flags, words in (("61", "from 1 to 60"), ("2,2", "twice"), ("1,2,3,4", "--fixed"), ("T1 --id name", "'T1'")):
        assert words in run(f"{TOWNS} -k 3 --fixed {flags}", 2).err


def test_connected_polygons(run):
    pytest.importorskip("shapely")
    run(f"fit {EXAMPLES / 'wards.geojson'} -k 5 --total people:5% --connected --effort 0.1 -o out.geojson")
    wards = pd.DataFrame(each["properties"] for each in json.loads(Path("out.geojson").read_text())["features"])
    cells, labels = np.array(list(np.ndindex(12, 12))), wards.cluster.to_numpy()
    touching = np.abs(cells[:, None] - cells).max(axis=2) == 1
    assert connected_components(sparse.csr_array(touching & (labels[:, None] == labels)))[0] == 5
    assert (wards.groupby("cluster").people.sum() * 5 / wards.people.sum() - 1).abs().max() <= 0.05
    run("audit out.geojson --connected")


def test_territories_in_pieces_get_a_notice_and_neighbours_mend_them(run):
    Path("in.csv").write_text("n,lat,lon,g\n" + "".join(f"{n},50,{n / 10},{'ab'[n // 4]}\n" for n in range(8)))
    line = "fit in.csv -k 2 --coordinates lat,lon --protect g --tolerance 0 -o out.csv"
    assert "--connected" in run(line).err
    Path("roads.csv").write_text("0,4\n4,1\n1,5\n5,2\n2,6\n6,3\n3,7\n")
    assert "--connected" not in run(f"{line} --id n --neighbors roads.csv").err
    labels = pd.read_csv("out.csv").cluster.to_numpy()
    assert np.count_nonzero(np.diff(labels[[0, 4, 1, 5, 2, 6, 3, 7]])) == 1


def test_pairs_that_cannot_be_travelled(run):
    Path("minutes.csv").write_text("0,1,inf,inf\n1,0,9,inf\ninf,9,0,2\ninf,inf,2,0\n")
    assert run("fit --distances minutes.csv -k 2 --equal-size --json --report out.html").json["cost"] == 3
