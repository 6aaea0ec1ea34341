"""Plots of each cluster's shares, size and other measures against their bounds.

Every axis includes 0, so that values that are nearly equal look so.
"""

import math

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator

from equiclust.report import shown, style
from equiclust.report.gauges import Gauge
from equiclust.report.scorecard import Scorecard
from equiclust.report.wording import figure as written
from equiclust.report.wording import heading


def shown_groups(scorecard: Scorecard, baseline: Scorecard | None) -> np.ndarray:
    """All groups, or those that are most often out of bounds, in their own order."""
    failures = [(~each.share_held).sum(axis=0) for each in (baseline or scorecard, scorecard)]
    return np.sort(np.lexsort([-count for count in failures])[: shown.GROUPS])


def plotted_gauges(scorecard: Scorecard) -> list[Gauge]:
    """Even counts are left to the table: they differ by one row at most, and would take a panel for every group."""
    return [gauge for gauge in scorecard.others if gauge.measure != "even"][: shown.GROUPS]


def _dots(axes: Axes, own: np.ndarray, held: np.ndarray, other: np.ndarray | None) -> None:
    """`other` is the same measure of the unconstrained clusters."""
    places = np.arange(len(held))
    size = 34 if len(held) <= 15 else 18 if len(held) <= 100 else 5
    if other is not None:
        axes.vlines(places, own, other, color="#BBBBBB", linewidth=0.8, zorder=2)
        axes.scatter(places, other, size, "white", marker="D", edgecolors=style.UNCONSTRAINED, zorder=3)
        axes.collections[-1].set_label("unconstrained")
    axes.scatter(places[held], own[held], size, style.CONSTRAINED, zorder=4, label="this clustering")
    if not held.all():
        axes.scatter(places[~held], own[~held], 2 * size, style.VIOLATED, marker="X", zorder=5, label="out of bounds")
    values = np.nan_to_num(np.r_[0, own, [] if other is None else other], posinf=0)
    margin = 0.08 * (np.ptp(values) or 1)
    axes.set_ylim(values.min() - margin * (values.min() < 0), values.max() + margin)


def _band(axes: Axes, lower: np.ndarray, upper: np.ndarray) -> None:
    """Shade what each cluster is allowed. Call it last: a side with no bound runs to the edge of the plot."""
    bottom, top = axes.get_ylim()
    finite = [bound for bound in (np.fmin.reduce(lower), np.fmax.reduce(upper)) if np.isfinite(bound)]
    if not finite:
        return
    margin = 0.05 * (top - bottom)
    # A bound that lies far from every cluster would flatten the rest.
    near = [bound for bound in finite if abs(bound) < 3 * max(abs(top), abs(bottom))]
    bottom, top = min([bottom, *(b - margin for b in near if b < bottom)]), max([top, *(b + margin for b in near)])
    edges = np.arange(len(lower) + 1) - 0.5
    edges[[0, -1]] += (-0.1, 0.1)
    low, high = np.nan_to_num(lower, nan=bottom), np.fmin(upper, top)
    axes.stairs(high, edges, baseline=low, fill=True, color=style.ALLOWED, zorder=0, label="allowed")
    axes.set_ylim(bottom, top)


def _title(scorecard: Scorecard, group: int, room: int) -> str:
    whole = scorecard.group_labels[group]
    return "\n".join(style.label(part, room) for part in ([whole] if len(whole) <= room else scorecard.groups[group]))


def _across(count: int, k: int) -> int:
    """How many panels of k clusters fit side by side."""
    return min(3 if k <= 15 and count != 4 else 2 if k <= 60 else 1, count)


def _panels(new: style.NewFigure, count: int, scorecard: Scorecard) -> tuple[Figure, list[Axes]]:
    across = _across(count, len(scorecard.clusters))
    down, height = math.ceil(count / across), 3.1 if style.has_long_names(scorecard.clusters) else 2.4
    figure = new(figsize=(style.WIDTH, 0.4 + height * down), layout="constrained")
    panels = [figure.add_subplot(down, across, place + 1) for place in range(count)]
    for axes in panels:
        style.name_clusters(axes, scorecard.clusters, style.WIDTH / across - 0.7)
        style.tidy(axes)
    return figure, panels


def draw_shares(new: style.NewFigure, scorecard: Scorecard, baseline: Scorecard | None = None) -> Figure:
    """A panel for each group."""
    groups, k = shown_groups(scorecard, baseline), len(scorecard.clusters)
    figure, panels = _panels(new, len(groups), scorecard)
    for axes, group in zip(panels, groups, strict=True):
        _dots(
            axes,
            scorecard.shares[:, group],
            scorecard.share_held[:, group],
            baseline.shares[:, group] if baseline else None,
        )
        axes.axhline(
            scorecard.overall_shares[group], color=style.INK, linewidth=0.8, linestyle=":", label="overall share"
        )
        lower, upper = scorecard.share_bounds[:, group]
        _band(axes, np.full(k, lower), np.full(k, upper))
        top = min(axes.get_ylim()[1], 1.04)
        # The margin keeps a dot at 0% whole.
        axes.set_ylim(-0.04 * top, top)
        axes.yaxis.set_major_formatter(FuncFormatter(lambda share, _: f"{round(100 * share, 10) + 0:g}%"))
        axes.set_title(_title(scorecard, group, 100 // _across(len(groups), k)), fontsize=10, loc="left")
    style.legend(figure)
    return figure


def draw_sizes(new: style.NewFigure, scorecard: Scorecard, baseline: Scorecard | None = None) -> Figure:
    figure = new(figsize=(style.WIDTH, 3.0), layout="constrained")
    axes = figure.add_subplot()
    _dots(axes, scorecard.sizes, scorecard.size.held, baseline.sizes if baseline else None)
    _band(axes, *scorecard.size.bounds)
    axes.yaxis.set_major_locator(MaxNLocator("auto", integer=not scorecard.weighted, steps=[1, 2, 5, 10]))
    axes.set_ylabel("weight" if scorecard.weighted else "rows", fontsize=9)
    axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: written(value)))
    style.name_clusters(axes, scorecard.clusters, style.WIDTH - 1)
    style.tidy(axes)
    style.legend(figure)
    return figure


def draw_gauges(new: style.NewFigure, scorecard: Scorecard, baseline: Scorecard | None = None) -> Figure:
    """A panel for each total, mean or radius."""
    gauges, k = plotted_gauges(scorecard), len(scorecard.clusters)
    unconstrained = {(each.measure, each.group): each.values for each in (baseline.gauges if baseline else ())}
    figure, panels = _panels(new, len(gauges), scorecard)
    for axes, gauge in zip(panels, gauges, strict=True):
        _dots(axes, gauge.values, gauge.held, unconstrained.get((gauge.measure, gauge.group)))
        _band(axes, *gauge.bounds)
        axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: written(value)))
        axes.set_title(style.label(heading(gauge, scorecard), 100 // _across(len(gauges), k)), fontsize=10, loc="left")
    style.legend(figure)
    return figure
