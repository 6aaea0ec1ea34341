"""Colours and labels that the plots share. No meaning rests on colour alone: shapes and text repeat it."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from equiclust.report.wording import shortened

# `Figure` for the report, which must not open windows, and `pyplot.figure` for notebooks.
NewFigure = Callable[..., Figure]

# Okabe and Ito's palette, which colour-blind readers can tell apart. Its yellow is too faint on white.
PALETTE = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#333333")
CONSTRAINED, UNCONSTRAINED, VIOLATED, ALLOWED, INK = PALETTE[0], PALETTE[1], PALETTE[5], "#DCEAF4", "#333333"
# The same palette for areas. They can take the yellow, and would look left out in grey. The second blue comes last.
FILLS = (*PALETTE[:4], "#F0E442", PALETTE[5], PALETTE[4])
LEFT_OUT_INK = "#777777"
MARKERS = "os^DvP"
# Of every figure, in inches.
WIDTH = 10.0


def label(text: object, room: int) -> str:
    """Users' text, cut to fit. Unescaped, a pair of dollar signs would start a formula."""
    return shortened(text, room).replace("$", r"\$")


def tidy(axes: Axes) -> None:
    axes.spines[["top", "right"]].set_visible(False)
    axes.tick_params(labelsize=9, color="#888888")


def has_long_names(clusters: Sequence[Any]) -> bool:
    """Whether the clusters' names may have to slant."""
    return any(len(str(cluster)) > 4 for cluster in clusters)


def name_clusters(axes: Axes, clusters: Sequence[Any], inches: float) -> None:
    """Put as many clusters' names along the x axis as fit in its width."""
    names = [label(cluster, 16) for cluster in clusters]
    # An inch holds about 11 letters, or 5 slanted names.
    longest, k = max(map(len, names)), len(names)
    slanted = has_long_names(clusters) and longest * k > 11 * inches
    room = max(int(inches * (5 if slanted else 11 / (longest + 1))), 2)
    spread = MaxNLocator(room, integer=True, steps=[1, 2, 5, 10]).tick_values(0, k - 1) if k > room else range(k)
    ticks = [int(tick) for tick in spread if 0 <= tick < k]
    slant: dict[str, Any] = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"} if slanted else {}
    axes.set_xticks(ticks, [names[tick] for tick in ticks], **slant)
    axes.set_xlim(-0.6, k - 0.4)
    axes.set_xlabel("cluster", fontsize=9)


def legend(figure: Figure) -> None:
    """One legend above all panels, with each entry once."""
    entries: dict[str, Any] = {}
    for axes in figure.axes:
        handles, names = axes.get_legend_handles_labels()
        entries |= dict(zip(names, handles, strict=True))
    figure.legend(
        list(entries.values()), list(entries), loc="outside upper center", ncols=len(entries), frameon=False, fontsize=9
    )


def mark_left_out(axes: Axes, places: np.ndarray, size: float) -> bool:
    """Draw the rows that are in no cluster as crosses, and say whether there were any."""
    if len(places):
        axes.scatter(
            places[:, 0], places[:, 1], s=size, c=LEFT_OUT_INK, marker="x", linewidths=1, label="left out", zorder=3
        )
    return bool(len(places))


def names_that_fit(middles: np.ndarray, boxes: np.ndarray) -> list[int]:
    """The clusters whose names can be written: each has a middle, and its box (width, height) covers no other."""
    kept: list[int] = []
    for cluster in np.flatnonzero(~np.isnan(middles[:, 0])).tolist():
        overlaps = 2 * np.abs(middles[kept] - middles[cluster]) <= boxes[kept] + boxes[cluster]
        if not overlaps.all(axis=1).any():
            kept.append(cluster)
    return kept


def name_places(axes: Axes, middles: np.ndarray, clusters: Sequence[Any], inks: np.ndarray) -> None:
    """Write each cluster's name at its middle, unless it has none or the name would cover another."""
    names = [label(cluster, 16) for cluster in clusters]
    # Each name's box, as parts of the plot's width and height.
    boxes = np.array([(0.016 + 0.011 * len(name), 0.042) for name in names])
    for cluster in names_that_fit(middles, boxes * axes.dataLim.size):
        (x, y), ink = middles[cluster], inks[cluster]
        box = {"boxstyle": "round,pad=0.2", "facecolor": "white", "edgecolor": ink, "linewidth": 1.5}
        axes.text(x, y, names[cluster], ha="center", va="center", fontsize=9, bbox=box)
