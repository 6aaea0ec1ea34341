"""Samples of rows whose costs have `Factors`: rows stand in only for others of the same factor."""

from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from equiclust._run import Run
from equiclust.constraints.rules import Rules
from equiclust.coresets.sample import Sample
from equiclust.data.rows import Block, ChangedRows, Factors, Rows
from equiclust.geometry.base import Centers, CostOracle, Space
from equiclust.geometry.outside import WithOutside
from equiclust.phases.sampled.descent import DescentParameters, SampledProblem


def _emphasised(emphasis: np.ndarray, block: Block) -> Block:
    return replace(block, weights=block.full_weights * emphasis[block.classes])


class Strata:
    """The rules' classes, each split by factor. Without factors they are those classes, and nothing changes.

    With `every_class`, each class of the data is a stratum, so that a sample serves any other factors too.

    Attributes:
        classes: the stratum of each class of the data. Strata are in order of the rules' classes.
        rows: the rows to draw from. Half of their weight is that in the rules, and half that in the cost.
    """

    def __init__(self, rows: Rows, merged: np.ndarray, every_class: bool = False) -> None:
        self.rows, self.classes, self._given = rows, merged, rows.factors
        if self._given is not None:
            keys = np.column_stack([merged, np.arange(len(merged)) if every_class else self._given.by_class])
            _, self._firsts, classes = np.unique(keys, axis=0, return_index=True, return_inverse=True)
            self.classes, self._merged = classes.ravel().astype(np.int32), merged[self._firsts]
            emphasis = (1 + self._given.by_class / self._given.mean) / 2
            self.rows, self._emphasis = ChangedRows(rows, partial(_emphasised, emphasis)), emphasis[self._firsts]

    def weights(self, sample: Sample) -> np.ndarray:
        """A sample's weights in the rules."""
        return sample.weights / self._emphasis[sample.classes]

    def problem(
        self,
        space: Space,
        sample: Sample,
        rules: Rules,
        run: Run,
        parameters: DescentParameters,
        factors: Factors | None = None,
    ) -> SampledProblem:
        """The problem on a sample of `rows` that is in order of stratum, by default with the rows' own `factors`."""
        if (factors := factors or self._given) is None:
            return SampledProblem(space, sample, rules, run, parameters)
        relative, weights = (factors.by_class[self._firsts] / factors.mean)[sample.classes], self.weights(sample)
        sample = replace(sample, classes=self._merged[sample.classes], weights=weights)
        if rules.free and not isinstance(space, WithOutside):
            # No rule reads the weights, so they can take up the factors. The quick searches for no rules then apply.
            return SampledProblem(space, replace(sample, weights=weights * relative), rules, run, parameters)
        return _WeighedProblem(space, sample, rules, run, parameters, relative, factors.mean)


class _WeighedProblem(SampledProblem):
    """Each row's factor is `mean` times its `relative` one."""

    def __init__(
        self,
        space: Space,
        sample: Sample,
        rules: Rules,
        run: Run,
        parameters: DescentParameters,
        relative: np.ndarray,
        mean: float,
    ) -> None:
        super().__init__(space, sample, rules, run, parameters)
        self.listed, self._relative, self._mean = False, relative.astype(np.float32), mean

    @cached_property
    def oracle(self) -> CostOracle:
        # The oracle's unit takes up the mean factor, so that float32 has costs of the usual size.
        space = (
            self.space.at_price(self.space.price / self._mean) if isinstance(self.space, WithOutside) else self.space
        )
        return _WeighedOracle(space, space.oracle(self.sample.points, self.sample.indices), self._relative, self._mean)


class _WeighedOracle(CostOracle):
    def __init__(self, space: Space, inner: CostOracle, relative: np.ndarray, mean: float) -> None:
        self._space, self._inner, self._relative = space, inner, relative
        self.unit, self.effort = inner.unit * mean, inner.effort

    def costs(self, centers: Centers) -> np.ndarray:
        return self._space.weighed(self._inner.costs(centers), centers, self._relative)

    def move(self, centers: Centers, shares: np.ndarray, over_relaxation: float) -> Centers:
        return self._inner.move(centers, shares * self._relative, over_relaxation)

    def centers_at(self, rows: np.ndarray) -> Centers:
        return self._inner.centers_at(rows)
