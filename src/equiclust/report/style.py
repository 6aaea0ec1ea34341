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
MARKERS = "os^DvP"
WIDTH = 10.0


def label(text: object, room: int) -> str:
    """Users' text, cut to fit. Unescaped, a pair of dollar signs would start a formula."""
    return shortened(text, room).replace("$", r"\$")


def tidy(axes: Axes) -> None:
    axes.spines[["top", "right"]].set_visible(False)
    axes.tick_params(labelsize=9, color="#888888")


def wordy(clusters: Sequence[Any]) -> bool:
    """Whether the clusters' names may have to slant."""
    return any(len(str(cluster)) > 4 for cluster in clusters)


def name_clusters(axes: Axes, clusters: Sequence[Any], inches: float) -> None:
    """Put as many clusters' names along the x axis as fit in its width."""
    names = [label(cluster, 16) for cluster in clusters]
    longest, k = max(map(len, names)), len(names)
    slanted = wordy(clusters) and longest * k > 11 * inches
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


def name_places(axes: Axes, middles: np.ndarray, clusters: Sequence[Any], inks: np.ndarray) -> None:
    """Write each cluster's name at its middle, unless it has none or the name would cover another."""
    names, taken = [label(cluster, 16) for cluster in clusters], np.empty((0, 2))
    clearance = np.array(axes.dataLim.size) * (0.016 + 0.011 * max(map(len, names)), 0.042)
    for cluster in np.flatnonzero(~np.isnan(middles[:, 0])):
        middle = middles[cluster]
        if not (np.abs(taken - middle) <= clearance).all(axis=1).any():
            box = {"boxstyle": "round,pad=0.2", "facecolor": "white", "edgecolor": inks[cluster], "linewidth": 1.5}
            axes.text(middle[0], middle[1], names[cluster], ha="center", va="center", fontsize=9, bbox=box)
            taken = np.vstack([taken, middle])
