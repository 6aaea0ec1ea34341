"""Plots of who bears the cost, and of how the search lowered it."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, PercentFormatter

from equiclust.estimators.burden import GroupBurden
from equiclust.report import shown, style, wording
from equiclust.report.findings import Costs
from equiclust.report.units import CostMeasure


def most_moved(burdens: Sequence[GroupBurden]) -> list[GroupBurden]:
    """All groups, or those that are most often moved or left out, in their own order; and last, everyone."""
    *groups, everyone = burdens
    order = np.argsort([-np.nan_to_num([each.moved, each.left_out]).sum() for each in groups], kind="stable")
    return [*(groups[place] for place in np.sort(order[: shown.GROUPS])), everyone]


def _bars(axes: Axes, parts: Sequence[float], title: str) -> None:
    """A bar for each group, and a grey one for everyone."""
    lengths = np.nan_to_num(parts)
    bars = axes.barh(range(len(parts)), lengths, 0.6, color=[style.CONSTRAINED] * (len(parts) - 1) + ["#888888"])
    axes.bar_label(bars, list(map(wording.percent, parts)), padding=3, fontsize=9)
    axes.set_xlim(0, 1.2 * lengths.max() or 0.01)
    axes.xaxis.set_major_formatter(PercentFormatter(1))
    axes.set_xlabel(title, fontsize=9)


def draw_burden(new: style.NewFigure, burdens: Sequence[GroupBurden], measure: CostMeasure) -> Figure:
    """For each group, the parts that are moved and left out, and its mean cost at its own centres and the nearest."""
    drawn = most_moved(burdens)
    lines, any_left_out = np.arange(len(drawn)), bool(drawn[-1].left_out)
    figure = new(figsize=(style.WIDTH, 1.3 + 0.32 * len(drawn)), layout="constrained")
    left, *middle, right = figure.subplots(1, 2 + any_left_out, sharey=True)
    _bars(left, [each.moved for each in drawn], "not at the nearest centre")
    if any_left_out:
        _bars(middle[0], [each.left_out for each in drawn], "left out")
    left.set_yticks(lines, [style.label(each.group, 36) for each in drawn])
    left.set_ylim(len(drawn) - 0.5, -0.5)
    own = [measure.shown(each.cost) for each in drawn]
    nearest = [measure.shown(each.nearest_cost) for each in drawn]
    right.hlines(lines, nearest, own, color="#BBBBBB", zorder=1)
    right.scatter(
        nearest, lines, 34, "white", marker="D", edgecolors=style.UNCONSTRAINED, label="at the nearest centre"
    )
    right.scatter(own, lines, 34, style.CONSTRAINED, label="at their own centre")
    right.set_xlim(0, 1.04 * right.get_xlim()[1])
    right.set_xlabel(f"mean cost ({measure.unit})" if measure.unit else "mean cost", fontsize=9)
    for axes in figure.axes:
        style.tidy(axes)
    style.legend(figure)
    return figure


def draw_progress(new: style.NewFigure, costs: Costs) -> Figure:
    """The best cost so far, against the work done."""
    work, best = np.array(costs.progress, float).T
    figure = new(figsize=(style.WIDTH, 2.6), layout="constrained")
    axes = figure.add_subplot()
    axes.step(work / work[-1], list(map(costs.measure.shown, best)), where="post", marker=".", color=style.CONSTRAINED)
    axes.set_xlim(0, 1.02)
    axes.xaxis.set_major_formatter(PercentFormatter(1))
    axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: wording.figure(value)))
    axes.set_xlabel("work done", fontsize=9)
    axes.set_ylabel("best cost", fontsize=9)
    style.tidy(axes)
    return figure
