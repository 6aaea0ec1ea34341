"""Plots of who bears the cost, and of how the search lowered it."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, PercentFormatter

from equiclust.estimators.burden import GroupBurden
from equiclust.report import style, wording
from equiclust.report.bounds import MOST_GROUPS
from equiclust.report.findings import Costs
from equiclust.report.units import CostMeasure


def most_moved(burdens: Sequence[GroupBurden]) -> list[GroupBurden]:
    """All groups, or those that are moved most, in their own order; and the last entry, which is everyone's."""
    *groups, everyone = burdens
    order = np.argsort([-np.nan_to_num(each.moved) for each in groups], kind="stable")
    return [*(groups[place] for place in np.sort(order[:MOST_GROUPS])), everyone]


def draw_burden(new: style.NewFigure, burdens: Sequence[GroupBurden], measure: CostMeasure) -> Figure:
    """For each group, the fraction that is moved, and its mean cost at its own centres and at the nearest."""
    shown = most_moved(burdens)
    lines, moved = np.arange(len(shown)), np.nan_to_num([each.moved for each in shown])
    figure = new(figsize=(style.WIDTH, 1.3 + 0.32 * len(shown)), layout="constrained")
    left, right = figure.subplots(1, 2, sharey=True)
    bars = left.barh(lines, moved, 0.6, color=[style.CONSTRAINED] * (len(shown) - 1) + ["#888888"])
    left.bar_label(bars, [wording.percent(each.moved) for each in shown], padding=3, fontsize=9)
    left.set_xlim(0, 1.15 * moved.max() or 0.01)
    left.xaxis.set_major_formatter(PercentFormatter(1))
    left.set_xlabel("not at the nearest centre", fontsize=9)
    left.set_yticks(lines, [style.label(each.group, 36) for each in shown])
    left.set_ylim(len(shown) - 0.5, -0.5)
    own = [measure.shown(each.cost) for each in shown]
    nearest = [measure.shown(each.nearest_cost) for each in shown]
    right.hlines(lines, nearest, own, color="#BBBBBB", zorder=1)
    right.scatter(
        nearest, lines, 34, "white", marker="D", edgecolors=style.UNCONSTRAINED, label="at the nearest centre"
    )
    right.scatter(own, lines, 34, style.CONSTRAINED, label="at their own centre")
    right.set_xlim(0, 1.04 * right.get_xlim()[1])
    right.set_xlabel(f"mean cost ({measure.unit})" if measure.unit else "mean cost", fontsize=9)
    for axes in (left, right):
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
