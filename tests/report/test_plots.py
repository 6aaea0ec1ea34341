"""The public plots draw the numbers that they are given."""

import io

import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from scipy.spatial import KDTree

import equiclust as eq
from equiclust import report
from equiclust.report.bounds import draw_gauges
from equiclust.report.scorecard import Scorecard

matplotlib.use("agg")
LABELS, SEX = [0, 0, 0, 0, 1, 1, 1, 1, 1, 1], list("FFFMFMMMMM")


@pytest.fixture(autouse=True)
def closing():
    yield
    pyplot.close("all")


def dots(axes, name):
    return next(each for each in axes.collections if each.get_label() == name).get_offsets().tolist()


def test_shares_and_their_bounds():
    baseline = ["z"] * 3 + ["a"] * 7
    axes = report.plot_shares(LABELS, {"sex": SEX}, eq.Shares(lower={"F": 0.25}, upper=0.9), baseline=baseline).axes[0]
    assert axes.get_title("left") == "sex=F"
    assert dots(axes, "this clustering") == [[0, 3 / 4]] and dots(axes, "out of bounds") == [[1, 1 / 6]]
    assert dots(axes, "unconstrained") == [[0, 1], [1, 1 / 7]]
    band = axes.patches[0].get_data()
    assert band.baseline.tolist() == [0.25, 0.25] and band.values.tolist() == [0.9, 0.9]


def test_of_many_groups_the_violated_one_is_drawn():
    groups = np.r_[np.tile(np.arange(30), 2), 29, 29]
    figure = report.plot_shares(np.arange(62) >= 30, groups, eq.Proportional(0.2))
    assert len(figure.axes) == 24 and figure.axes[-1].get_title("left") == "29"


def test_sizes_are_weights():
    axes = report.plot_sizes(LABELS, [eq.Proportional(), eq.Size(max=[9, 11])], sample_weight=[2] * 10).axes[0]
    assert dots(axes, "this clustering") == [[0, 8]] and dots(axes, "out of bounds") == [[1, 12]]


def test_profiles_are_means_in_their_own_units():
    X = pd.DataFrame({"age": [20, 30, 60, 70], "pay $ a_b^ $": [1000, 3000, 5000, 5000], "flat": 7})
    figure = report.plot_profiles(X, ["young", "young", "old", "old"])
    figure.savefig(io.BytesIO())
    written = [float(text.get_text().replace(",", "")) for text in figure.axes[0].texts]
    assert written == [65, 5000, 7, 25, 2000, 7, 45, 3500, 7]
    assert figure.axes[0].collections[0].get_array()[0, 0] == pytest.approx(20 / X["age"].std(ddof=0))


def test_places_across_the_date_line_stay_together():
    places = np.radians([[-17, 178], [-18, 179], [-16, -179]])
    drawn = report.plot_clusters(places, [0, 0, 0], coordinates=True).axes[0].collections[-1].get_offsets()
    assert np.allclose(drawn, [[178, -17], [179, -18], [181, -16]])


def test_a_plane_in_many_dimensions_keeps_its_distances():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(20, 2)) @ rng.normal(size=(2, 5))
    drawn = report.plot_clusters(X, np.zeros(20)).axes[0].collections[0].get_offsets()
    assert np.allclose(np.linalg.norm(drawn - drawn[0], axis=1), np.linalg.norm(X - X[0], axis=1))


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: report.plot_shares(LABELS, None), "no shares"),
        (lambda: report.plot_shares(LABELS, SEX, baseline=range(10)), "baseline has 10 clusters"),
        (lambda: report.plot_profiles(np.eye(3), LABELS), "each of the 3 rows"),
        (lambda: report.plot_clusters(np.eye(10), LABELS, feature_names=["a"]), "1 names"),
        (lambda: report.plot_clusters(np.full((10, 2), 50.0), LABELS, coordinates=True), "radians"),
    ],
)
def test_bad_input(call, words):
    with pytest.raises(ValueError, match=words):
        call()


@pytest.mark.parametrize("k", [3, 12, 60])
def test_neighbours_on_the_map_never_share_a_colour(k):
    rng = np.random.default_rng(k)
    places = rng.random((400, 2)) / 1000
    # With few clusters they are mixed everywhere, so that each needs a colour of its own.
    labels = rng.integers(k, size=400) if k < 60 else KDTree(places[:k]).query(places)[1]
    dots = report.plot_clusters(places, labels, coordinates=True).axes[0].collections[-1]
    nearest = KDTree(places).query(places, 2)[1][:, 1]
    alike = (dots.get_facecolors() == dots.get_facecolors()[nearest]).all(axis=1)
    assert (alike == (labels == labels[nearest])).all()


def test_the_burden_plot_has_a_bar_for_each_group():
    found = eq.burden([[0], [1], [9], [10]], [0, 1, 1, 1], [[0], [10]], ["F", "F", "M", "M"])
    assert [bar.get_width() for bar in report.plot_burden(found).axes[0].patches] == [0.5, 0, 0.25]


def test_rows_that_are_left_out_are_no_cluster():
    labels, X = [0, 0, 1, 1, -1], [[0, 0], [2, 0], [10, 1], [12, 1], [101, 3]]
    sizes = report.plot_sizes(labels, eq.Soft(eq.Size(max=1)), baseline=[-1, 1, 0, 0, 0]).axes[0]
    assert dots(sizes, "out of bounds") == [[0, 2], [1, 2]] and dots(sizes, "unconstrained") == [[0, 1], [1, 3]]
    shares = report.plot_shares(labels, list("FMFFM"), [eq.Proportional(0.9), eq.LeaveOut(1), eq.Pin("old")]).axes[0]
    assert dots(shares, "this clustering") == [[0, 0.5], [1, 1]] and shares.lines[0].get_ydata()[0] == 0.6
    assert [float(text.get_text()) for text in report.plot_profiles(X, labels).axes[0].texts[::2]] == [1, 11, 25]
    rows = report.plot_clusters(X, labels)
    assert dots(rows.axes[0], "left out") == [[101, 3]]
    assert sum(len(each.get_offsets()) for each in rows.axes[0].collections) == 5
    assert [text.get_text() for text in rows.legends[0].texts] == ["0", "1", "left out"]
    land = report.plot_clusters(np.divide(X, 1000), labels, coordinates=True).axes[0]
    assert len(land.collections[0].get_paths()) == 4 and len(dots(land, "left out")) == 1
    borne = report.plot_burden(eq.burden(X, labels, [[1, 0], [11, 1]], list("FMFFM"))).axes[1]
    assert [bar.get_width() for bar in borne.patches] == [0, 0.5, 0.2]
    for plot in (report.plot_sizes, lambda none: report.plot_clusters(X, none)):
        with pytest.raises(ValueError, match="no cluster to plot"):
            plot([-1] * 5)


def test_nearly_equal_values_look_so():
    labels, groups = np.arange(100) % 3, np.arange(100) % 2
    attributes = {"kg": np.full(100, 7), "age": 40 + groups}
    rules = [eq.Total("kg", tolerance=0.05), eq.Mean("age", within=0.1)]
    gauges = draw_gauges(pyplot.figure, Scorecard.of(eq.audit(labels, constraints=rules, attributes=attributes)))
    for figure in (gauges, report.plot_sizes(labels, eq.Size(tolerance=0)), report.plot_shares(labels, groups)):
        assert all(axes.get_ylim()[0] <= 0 for axes in figure.axes)
