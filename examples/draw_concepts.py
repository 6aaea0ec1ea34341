"""Draws the pictures of docs/concepts.md from synthetic data.

Run as `python examples/draw_concepts.py`.
"""

import io
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from PIL import Image

import equiclust as eq

FOLDER = Path(__file__).parent.parent / "docs" / "pictures"
COLOURS = np.array(["#0072B2", "#E69F00", "#009E73", "#CC79A7"])
LABEL = {"ha": "center", "va": "center", "bbox": {"boxstyle": "round", "facecolor": "white", "edgecolor": "0.6"}}


def colours(model: eq.FairKMeans) -> np.ndarray:
    """Each row's colour. Clusters are coloured in order around the origin, so that panels match."""
    across, up = model.cluster_centers_.T
    order = np.arctan2(across + 0.01 * up, up - 0.01 * across).argsort()
    return COLOURS[order.argsort()][model.labels_]


def bare(axes: Axes, title: str) -> None:
    axes.set(title=title, xticks=[], yticks=[], aspect="equal")


def people(n: int) -> tuple[np.ndarray, np.ndarray]:
    """Rows, and a group that is commoner on the right."""
    rng = np.random.default_rng(1)
    X = rng.normal(size=(n, 2)) * [1.25, 1]
    return X, X[:, 0] + 1.6 * rng.normal(size=n) > 0


def constraint() -> Figure:
    rng = np.random.default_rng(3)
    X = np.repeat([[-1.2, -0.5], [1.5, -0.7], [0.4, 1.6]], [150, 90, 60], axis=0) + rng.normal(0, 0.62, (300, 2))
    kg = np.ceil(rng.gamma(4, np.where(X[:, 0] < -0.5, 4, 1.5)))
    panels = {"No constraint": [], "Size(tolerance=0)": eq.Size(tolerance=0)}
    panels['Total("kg", tolerance=0.01)'] = eq.Total("kg", tolerance=0.01)
    figure = Figure(figsize=(10, 3.7), layout="constrained")
    for axes, (title, rule) in zip(figure.subplots(1, 3), panels.items(), strict=True):
        model = eq.FairKMeans(3, constraints=rule, random_state=0).fit(X, attributes={"kg": kg})
        axes.scatter(*X.T, s=4 + 1.5 * kg, c=colours(model), linewidths=0)
        for cluster, center in enumerate(model.cluster_centers_):
            own = model.labels_ == cluster
            axes.text(*center, f"{own.sum()} rows\n{kg[own].sum():,.0f} kg", fontsize=9, **LABEL)
        bare(axes, title)
        axes.set_xlabel(f"cost {model.inertia_:,.0f}")
    figure.supxlabel("Colours are clusters, and larger dots are heavier orders.", fontsize=11)
    return figure


def bounds() -> Figure:
    """A diagram, which is not to scale."""
    figure = Figure(figsize=(9, 2.5), layout="constrained")
    axes = figure.subplots()
    axes.annotate("", (10.6, 0), (0, 0), arrowprops={"arrowstyle": "->"})
    axes.text(10.7, 0, "cost", va="center")
    marks = {1.5: "lower bound\nfor any centres", 6.5: "lower bound\nfor these centres", 9: "the cost\nthat was found"}
    for place, name in marks.items():
        axes.plot([place, place], [-0.15, 0.15], color="black")
        axes.text(place, -0.3, name, ha="center", va="top", fontsize=11)
    spans = {1.5: "The best possible clustering costs something in this range.", 6.5: "the gap"}
    for (start, name), height, colour in zip(spans.items(), (1.25, 0.55), COLOURS, strict=False):
        axes.barh(height, 9 - start, 0.55, start, color=colour, alpha=0.3)
        axes.text((start + 9) / 2, height, name, ha="center", va="center", fontsize=11)
    axes.set(xlim=(0, 11.3), ylim=(-1.1, 1.7))
    axes.set_axis_off()
    return figure


def coreset() -> Figure:
    X, in_a = people(4000)
    summary = eq.build_coreset(X, 4, size=150, sensitive_features=in_a, random_state=0)
    figure = Figure(figsize=(9, 3.9), layout="constrained")
    left, right = figure.subplots(1, 2, sharex=True, sharey=True)
    by_group = np.where(in_a, COLOURS[0], COLOURS[1])
    left.scatter(*X.T, s=4, c=by_group, linewidths=0)
    right.scatter(*summary.points.T, s=2.5 * summary.weights, c=by_group[summary.indices], linewidths=0)
    bare(left, f"The data: {len(X):,} rows")
    bare(right, f"A coreset: {len(summary)} weighted rows")
    figure.supxlabel("Colours are groups. Each group weighs the same on both sides.", fontsize=11)
    return figure


def plain_and_fair() -> Figure:
    X, in_a = people(1200)
    figure = Figure(figsize=(9, 4.1), layout="constrained")
    panels = {"Plain k-means": [], "equiclust with Proportional(0.1)": eq.Proportional(0.1)}
    for axes, (title, rule) in zip(figure.subplots(1, 2), panels.items(), strict=True):
        model = eq.FairKMeans(4, constraints=rule, random_state=0).fit(X, sensitive_features=in_a)
        axes.scatter(*X[in_a].T, s=13, c=colours(model)[in_a], linewidths=0)
        axes.scatter(*X[~in_a].T, s=11, facecolors="none", edgecolors=colours(model)[~in_a], linewidths=0.7)
        for cluster, center in enumerate(model.cluster_centers_):
            axes.text(*center * 1.25, f"{in_a[model.labels_ == cluster].mean():.0%} ●", fontsize=12, **LABEL)
        bare(axes, f"{title}: cost {model.inertia_:,.0f}")
        axes.set(xlim=(-4, 4), ylim=(-3, 3))
    figure.supxlabel(f"Synthetic people in two groups, ● ({in_a.mean():.0%}) and ○. Colours are clusters.", fontsize=11)
    return figure


def town_and_village() -> tuple[np.ndarray, np.ndarray]:
    """A long town, a village and one farm; and a minority that lives mostly in the village."""
    rng = np.random.default_rng(2)
    town = rng.uniform([-6, -1], [6, 1], (440, 2))
    village = rng.normal([-2.5, 4], [1.1, 0.4], (39, 2))
    minority = np.r_[rng.random(440) < 0.02, rng.random(39) < 0.85, False]
    return np.vstack([town, village, [[6, 7.5]]]), minority


def notions() -> Figure:
    X, minority = town_and_village()
    panels: dict[str, dict] = {
        "The least total": {"constraints": []},
        "Equal shares": {"constraints": eq.Proportional(0.2)},
        "The worst group": {"constraints": eq.WorstGroup()},
        "Quotas among centres": {"constraints": eq.CenterCounts("minority", min={True: 2})},
        "k-center": {"constraints": [], "objective": "center"},
    }
    figure = Figure(figsize=(10, 5.4), layout="constrained")
    data, *others = figure.subplots(2, 3).ravel()
    draw_groups(data, X, minority, np.full(len(X), "0.35"))
    bare(data, f"The people: {minority.mean():.0%} are ●")
    for axes, (title, options) in zip(others, panels.items(), strict=True):
        model = eq.FairKMedoids(3, random_state=0, **options)
        labels = model.fit_predict(X, sensitive_features=minority, attributes={"minority": minority})
        centers = model.cluster_centers_
        draw_groups(axes, X, minority, COLOURS[centers[:, 0].argsort().argsort()][labels])
        fill = np.where(minority[model.medoid_indices_], "black", "white")
        axes.scatter(*centers.T, s=190, marker="*", c=fill, edgecolors="black")
        bare(axes, title)
    figure.supxlabel("Colours are clusters. Stars are centres, and are black if they are of the minority.", fontsize=11)
    return figure


def draw_groups(axes: Axes, X: np.ndarray, filled: np.ndarray, colour: np.ndarray) -> None:
    axes.scatter(*X[~filled].T, s=11, facecolors="none", edgecolors=colour[~filled], linewidths=0.6)
    axes.scatter(*X[filled].T, s=20, c=colour[filled], linewidths=0)


def save(figure: Figure, name: str) -> None:
    """A palette of few colours keeps the file small."""
    drawn = io.BytesIO()
    figure.savefig(drawn, dpi=100)
    Image.open(drawn).convert("RGB").quantize(128, Image.Quantize.MAXCOVERAGE).save(FOLDER / name, optimize=True)


if __name__ == "__main__":
    for draw in (constraint, bounds, coreset, plain_and_fair, notions):
        save(draw(), f"{draw.__name__.replace('_', '-')}.png")
