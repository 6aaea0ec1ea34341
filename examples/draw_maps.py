"""Draws the README's picture and the tutorials' maps, from the results of the tutorials' own commands.

`python tests/manual.py` calls this for each page, with the folder in which the page's commands have run.
"""

import json
from pathlib import Path

import numpy as np
import polars as pl
from draw_concepts import LABEL, bare, colours, people, save
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.figure import Figure

import equiclust as eq

COLOURS = np.array(["#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#999999", "#F0E442"])
# The examples lie at this latitude, where a degree of longitude is shorter than one of latitude.
ASPECT = 1 / np.cos(np.radians(50.5))


def frame(axes: Axes, title: str) -> None:
    axes.set(title=title, aspect=ASPECT)
    axes.autoscale()
    axes.margins(0.02)
    axes.set_axis_off()


def draw_districts(axes: Axes, folder: Path, title: str) -> None:
    wards = json.loads((folder / "districts.geojson").read_text("utf-8"))["features"]
    rings = np.array([ward["geometry"]["coordinates"][0] for ward in wards])
    table = pl.DataFrame([ward["properties"] for ward in wards])
    labels = table["cluster"].to_numpy()
    axes.add_collection(PolyCollection(list(rings), facecolors=COLOURS[labels], edgecolors="white", alpha=0.75))
    for cluster, total in enumerate(np.bincount(labels, table["people"])):
        axes.text(*rings[labels == cluster].mean(axis=(0, 1)), f"{total:,.0f}", **LABEL)
    frame(axes, title)


def districts(folder: Path) -> Figure:
    figure = Figure(figsize=(5.5, 5.6), layout="constrained")
    draw_districts(figure.subplots(), folder, "People in each district")
    return figure


def overview(folder: Path) -> Figure:
    figure = Figure(figsize=(11, 3.9), layout="constrained")
    on_map, *panels = figure.subplots(1, 3)
    draw_districts(on_map, folder, "Connected districts, people within 1%")
    X, in_a = people(1200)
    rules = {"Plain k-means separates ● from ○": [], "Fair clusters keep the mix": eq.Proportional(0.1)}
    for axes, (title, rule) in zip(panels, rules.items(), strict=True):
        model = eq.FairKMeans(4, constraints=rule, random_state=0).fit(X, sensitive_features=in_a)
        axes.scatter(*X[in_a].T, s=13, c=colours(model)[in_a], linewidths=0)
        axes.scatter(*X[~in_a].T, s=11, facecolors="none", edgecolors=colours(model)[~in_a], linewidths=0.7)
        for cluster, center in enumerate(model.cluster_centers_):
            axes.text(*center * 1.25, f"{in_a[model.labels_ == cluster].mean():.0%} ●", **LABEL)
        bare(axes, title)
        axes.set(xlim=(-3.4, 3.4), ylim=(-3.4, 3.4))
    figure.supxlabel("Colours are clusters. The wards and the people are synthetic.", fontsize=11)
    return figure


def next_year(folder: Path) -> Figure:
    towns = pl.read_csv(folder / "next.csv")
    figure = Figure(figsize=(6.5, 5.6), layout="constrained")
    axes = figure.subplots()
    for colour, name in zip(COLOURS, towns["cluster"].unique().sort(), strict=False):
        own = towns.filter(cluster=name)
        axes.scatter(own["lon"], own["lat"], s=8 + own["next_year"], c=colour, linewidths=0, label=name)
    changed = towns.filter(pl.col("cluster") != pl.col("rep"))
    axes.scatter(changed["lon"], changed["lat"], s=190, facecolors="none", edgecolors="black", label="changes")
    figure.legend(loc="outside right")
    frame(axes, "Next year's territories. Larger dots have more clients.")
    return figure


def sites(folder: Path) -> Figure:
    depots = pl.read_csv(folder / "examples/depots.csv")
    towns = pl.read_csv(folder / "served.csv").join(depots, left_on="cluster", right_on="name", suffix="_depot")
    used, labels = np.unique(towns["cluster"].to_numpy(), return_inverse=True)
    trips = towns["lon", "lat", "lon_depot", "lat_depot"].to_numpy().reshape(-1, 2, 2)
    figure = Figure(figsize=(5.8, 5.6), layout="constrained")
    axes = figure.subplots()
    axes.add_collection(LineCollection(list(trips), colors=COLOURS[labels % len(COLOURS)], linewidths=0.5))
    axes.scatter(towns["lon"], towns["lat"], s=12, c=COLOURS[labels % len(COLOURS)], linewidths=0)
    for name, lat, lon in depots["name", "lat", "lon"].iter_rows():
        if name in used:
            axes.text(lon, lat, name, fontsize=9, **LABEL)
        else:
            axes.plot(lon, lat, "kx")
    frame(axes, "Open depots have names, and closed ones are crosses.")
    return figure


def redraw(page: str, folder: Path) -> None:
    pictures = {"districts.md": [districts, overview], "territories.md": [next_year], "sites.md": [sites]}
    for draw in pictures.get(page, []):
        save(draw(folder), f"{draw.__name__.replace('_', '-')}.png")
