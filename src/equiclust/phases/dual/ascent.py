"""Dual ascent at one ε: a pass over the rows, a Newton step, and a shorter step if that one went too far."""

from typing import NamedTuple

import numpy as np

from equiclust._run import OutOfTime, Run
from equiclust.phases.dual.newton import Newton, Residuals
from equiclust.phases.dual.parameters import LineSearch
from equiclust.phases.dual.prices import Prices, Relaxed
from equiclust.phases.dual.sums import SoftPass, SoftSums


class Accuracy(NamedTuple):
    """When an ascent ends. It has converged once `increase` and both residuals are met.

    Attributes:
        passes: the most passes to spend.
        increase: the most that a further step may be predicted to add, for each unit of weight and in multiples of ε.
        relative_residual: the largest fraction of one cluster that may be out of place.
        residual: the most weight that may be out of place in all.
        hopeless: with this much out of place, give up at once.
    """

    passes: int
    increase: float = np.inf
    relative_residual: float = 0.05
    residual: float = np.inf
    hopeless: float = np.inf


class _Point(NamedTuple):
    """Prices that a pass has seen, and the smoothed dual's value there."""

    prices: Prices
    sums: SoftSums
    residuals: Residuals
    value: float


class DualAscent:
    """Maximises the smoothed dual of the rows behind `soft_pass`. `passes` counts those made so far.

    It stops once this `share` of the run's time limit is spent.
    """

    def __init__(self, soft_pass: SoftPass, newton: Newton, run: Run, share: float = 1.0) -> None:
        self.soft_pass, self.rules, self.passes = soft_pass, newton.rules, 0
        self.parameters = newton.parameters
        self._newton, self._run, self._share = newton, run, share

    def out_of_time(self) -> bool:
        return self._run.expired(self._share)

    def ascend(self, start: Prices, accuracy: Accuracy) -> Relaxed:
        """Take Newton steps at the ε of `start` until the prices are accurate enough, or time is up.

        `OutOfTime` is raised only if not even the first pass could be finished.
        """
        last_pass, enough = self.passes + accuracy.passes, accuracy.increase * start.smoothing * self.rules.total
        first = self._visit(start)
        here = _Point(self._newton.with_radii(start, first.sums), *first[1:])
        while True:
            prices, sums, residuals, _ = here
            ahead, increase = self._newton.step(prices, sums, residuals)
            in_place = residuals.total <= accuracy.residual and residuals.relative <= accuracy.relative_residual
            if in_place and increase <= enough:
                return Relaxed(prices, sums, residuals.gradient, ahead, increase, True)
            if self.passes > last_pass or residuals.total > accuracy.hopeless or self.out_of_time():
                break
            try:
                here = self._line_search(here, ahead)
            except OutOfTime:
                break
        return Relaxed(prices, sums, residuals.gradient, prices, increase, False)

    def _visit(self, prices: Prices) -> _Point:
        self.passes += 1
        sums = self.soft_pass(prices.by_class, prices.smoothing)
        return _Point(prices, sums, self._newton.residuals(prices, sums), sums.soft - prices.offset)

    def _line_search(self, here: _Point, ahead: Prices) -> _Point:
        """The point `ahead`, or one on the way to it at which the dual has not fallen."""
        trial, step = self._visit(ahead), (ahead.multipliers - here.prices.multipliers).ravel()
        self._newton.adapt_radii(here.prices, step, here.residuals, trial.residuals)
        noise = here.sums.noise(here.prices.offset)
        for _ in range(self.parameters.line_search.most_cuts):
            rise = trial.value - here.value
            if rise >= -noise or (slope := float(here.residuals.gradient @ step)) <= noise:
                break
            if self.out_of_time():
                return here
            part = _turning_point(rise, slope, float(trial.residuals.gradient @ step), self.parameters.line_search)
            trial, step = self._visit(here.prices.towards(trial.prices, part)), part * step
        return trial


def _turning_point(rise: float, slope: float, end_slope: float, limits: LineSearch) -> float:
    """Where along a step the dual turned down: where its two tangents cross, or sooner if it looks like a parabola."""
    kink = (rise - end_slope) / (slope - end_slope) if end_slope < rise else 0.5
    return min(max(min(kink, slope / (slope - rise)), limits.shortest), limits.longest)
