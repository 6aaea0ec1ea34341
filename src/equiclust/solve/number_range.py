"""The numbers of clusters that are worth trying, from what holds for every number."""

import math
from dataclasses import dataclass

import numpy as np

from equiclust._errors import InfeasibleError
from equiclust._run import Run
from equiclust.constraints.relations import Radius
from equiclust.model.items import Items
from equiclust.model.problem import Problem
from equiclust.phases.presolve.causes import plain_causes
from equiclust.phases.presolve.counts import most_clusters, summed_sides, used_rules
from equiclust.phases.presolve.parameters import PresolveParameters
from equiclust.phases.presolve.reach import unreached
from equiclust.phases.presolve.relations import contradictions, fewest_clusters

# Ratios of sums in floats are trusted to this fraction.
_ROUNDING = 1e-12


def absolute(problem: Problem) -> Problem:
    """The problem without the bounds that depend on the number of clusters."""
    return problem.changed(constraints=tuple(filter(None, (rule._absolute() for rule in problem.request.constraints))))


def impossible_for_all(problem: Problem, most: int) -> bool:
    """Whether the totals alone rule out every number of clusters up to `most`."""
    loosest = absolute(problem).changed(n_clusters=max(most, 1), allow_empty=True).request
    return loosest.leave_out is None and any(plain_causes(loosest))


@dataclass(frozen=True)
class NumberRange:
    """No number outside `least` to `most` has valid labels.

    Attributes:
        capped: whether a hard upper bound or a radius rules out too few clusters. An `inf` in a matrix does not count.
        floored: whether a hard lower bound rules out too many.
    """

    least: int
    most: int
    capped: bool
    floored: bool

    @classmethod
    def of(cls, problem: Problem) -> "NumberRange":
        """The range that follows from the totals. `problem` must ask for one cluster."""
        request, links = absolute(problem).request, problem.links
        sides, bounds = summed_sides(request.rules), request.rules.bounds[:, 0]
        caps, floors = (bounds > 0) & (bounds < np.inf), bounds < 0
        least = max(len(problem.space.fixed), 1, 0 if links.pins is None else links.pins.max() + 1)
        most = min(most_clusters(request), getattr(problem.space, "n_sites", math.inf))
        if floors.any():
            most = min(most, math.floor((sides[floors] / bounds[floors]).min() * (1 + _ROUNDING)))
            most = min(most, int(request.rules.total // used_rules(request).least.max()))
        if request.leave_out is None:
            least = max(least, math.ceil((sides[caps] / bounds[caps]).max(initial=1) * (1 - _ROUNDING)))
        radius = any(isinstance(rule, Radius) for rule, _ in problem.related)
        return cls(int(least), int(most), bool(caps.any() or radius), bool(floors.any()))

    def likeliest(self, wanted: str) -> int:
        return max(min(self.least, self.most) if self.capped and wanted == "auto" else self.most, 1)

    def tightened(self, problem: Problem, run: Run, parameters: PresolveParameters) -> tuple[int, int]:
        """`least` and `most`, given that items cannot be split. It raises if the relations rule out every number."""
        if not Items.fit_in_memory(problem) or problem.request.leave_out is not None:
            return self.least, self.most
        items = Items(absolute(problem).changed(n_clusters=max(self.least, 2)))
        least, most = self.least, min(self.most, int(np.count_nonzero(items.weights)))
        if problem.links:
            for cause in (*contradictions(items, run), *unreached(items, problem.space.fixed[:0], run)):
                raise InfeasibleError(cause)
            least = max(least, fewest_clusters(items, parameters)[0])
        resources = items.resources
        counted = resources.hard & (resources.least == 0)
        resource, amounts = resources.amounts.indices, resources.amounts.data
        low, high = resources.low[0], resources.high[0]
        # No two items of more than half a capacity share a cluster, and an item above a lower bound meets only one.
        large = np.bincount(resource, 2 * amounts > high[resource], len(resources))
        filled = np.bincount(resource, np.minimum(amounts / np.maximum(low[resource], 1e-300), 1), len(resources))
        most = min(most, filled[counted & (low > 0)].min(initial=most) + 1e-6)
        return max(least, int(large[counted].max(initial=0))), int(most)
