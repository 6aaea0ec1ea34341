"""Sites that reach every item within a small radius (k-center). They keep the quotas, and know of no other rule.

A bisection asks for k sites that cover the items at each radius. The cover is sought only for the items that have
proved hard to reach, and those that it then misses join them. So no table of all distances is needed.
"""

from dataclasses import dataclass, field

import numpy as np
from scipy import sparse

from equiclust._parameters import Parameters, fraction
from equiclust.geometry.base import Centers
from equiclust.geometry.finite import Finite
from equiclust.geometry.metrics import Matrix
from equiclust.model.items import Items
from equiclust.phases.base import Budget
from equiclust.phases.construct.covering import CoverParameters, cover_exactly
from equiclust.phases.presolve.radii import SAME_DISTANCE, Radii, Remote, distances, farthest, nearest, table_cells


@dataclass(frozen=True)
class KCenterParameters(Parameters):
    all_items: int = 25  # With no more items for each centre, nearly all would prove hard, so all count as hard.
    zooms: int = 3  # Where only some sites fit in the table, it is laid out again around the centres so often.
    most_rounds: int = 100  # The most times that missed items are added at one radius.
    least_added: int = 8  # Each time, the farthest item of each centre is added, and so many more at random.
    tolerance: float = fraction(5e-4)  # The bisection ends once its range is this narrow.
    zoom_tolerance: float = fraction(4e-3)  # The same among a sample of the sites.
    cover: CoverParameters = field(default_factory=CoverParameters)


class KCenter:
    """Improves on `centers`, which must keep the quotas.

    Attributes:
        centers, radius: the best so far, and the farthest that an item is from them all.
        hard: the items that have proved hard to reach.
    """

    def __init__(
        self, items: Items, centers: Centers, remote: Remote, budget: Budget, parameters: KCenterParameters
    ) -> None:
        space = items.problem.space
        assert isinstance(space, Finite)
        self._items, self._space, (self._settings, self._run) = items, space, budget
        self._rng, self._cells, k = np.random.default_rng(self._settings.seed), table_cells(items), items.n_clusters
        self._parameters, self.centers, self.radius = parameters, centers, np.inf
        self._offer(centers)
        if items.problem.quotas is None and len(remote.sites) >= k:
            self._offer(space.distinct(np.r_[space.fixed, remote.sites][:k]))
        self.hard = remote.items
        if len(items) <= parameters.all_items * k and len(items) * space.n_sites <= self._cells:
            self.hard = np.r_[self.hard, np.setdiff1d(np.arange(len(items)), self.hard)]

    def _offer(self, centers: Centers) -> tuple[np.ndarray, np.ndarray]:
        labels, least = nearest(self._items, centers, self._run)
        if least.max() < self.radius:
            self.centers, self.radius = centers, float(least.max())
        return labels, least

    def improve(self, radii: Radii, bound: float) -> None:
        """Search down to a radius that is known to be the least possible."""
        n_sites, limits = self._space.n_sites, self._parameters
        room = max(int(self._cells**0.5), self._cells // len(self._items))
        if n_sites <= room:
            self._bisect(np.arange(n_sites), radii, bound, limits.tolerance)
        elif 2 * self._items.n_clusters <= room:
            for zoom in range(limits.zooms + 1):
                before = self.radius
                self._bisect(self._some_sites(room, zoom), radii, bound, limits.zoom_tolerance)
                if self._run.expired() or (zoom and self.radius == before):
                    break

    def _some_sites(self, count: int, zoom: int) -> np.ndarray:
        """The centres, and sites from anywhere; or with each `zoom`, from fewer of those nearest to the centres."""
        space, each = self._space, count // len(self.centers) - 1
        if not zoom:
            return np.union1d(self.centers, self._rng.choice(space.n_sites, count - len(self.centers), replace=False))
        among = int(each * (space.n_sites / count) ** (1 - zoom / self._parameters.zooms))
        found = [self.centers]
        for center in self.centers:
            apart = space.metric.between(space.sites[[center]], space.sites)[0] if self._sites_have_distances else None
            near = np.arange(space.n_sites) if apart is None else np.argpartition(apart, among - 1)[:among]
            found.append(self._rng.choice(near, each, replace=False))
        return np.unique(np.concatenate(found))

    @property
    def _sites_have_distances(self) -> bool:
        """A matrix from rows to other sites does not say how far two sites are from each other."""
        return self._space.on_rows or not isinstance(self._space.metric, Matrix)

    def _bisect(self, sites: np.ndarray, radii: Radii, bound: float, tolerance: float) -> None:
        items, quotas, limits = self._items, self._items.problem.quotas, self._parameters
        if len(items) * len(sites) > self._cells:  # half of the table is kept for the items that are still to come
            self.hard = farthest(items, self.hard, self.centers, self._cells // len(sites) // 2)
        table = distances(items, sites, self.hard)
        quotas = None if quotas is None else quotas._replace(members=quotas.members[sites])

        def attempt(radius: float) -> float | None:
            nonlocal table
            chosen: np.ndarray | None = np.searchsorted(sites, self.centers)
            for _ in range(limits.most_rounds):
                if chosen is None or self._run.expired() or table.size > self._cells:
                    break
                reach = sparse.csr_array(table <= radius * (1 + SAME_DISTANCE))
                chosen = cover_exactly(
                    reach, chosen, len(self._space.fixed), quotas, self._settings.effort, self._run, limits.cover
                )
                if chosen is not None:
                    if not len(missed := self._missed(sites[chosen], radius)):
                        return self.radius
                    self.hard, table = np.r_[self.hard, missed], np.hstack([table, distances(items, sites, missed)])
            return None

        radii.bisect(bound, self.radius, attempt, tolerance, first=0.75)

    def _missed(self, centers: Centers, radius: float) -> np.ndarray:
        """Some of the items that the centres do not reach."""
        labels, least = self._offer(centers)
        least[self.hard] = 0
        far = np.flatnonzero(least > radius * (1 + SAME_DISTANCE))
        far = far[np.argsort(-least[far], kind="stable")]
        one_each = far[np.unique(labels[far], return_index=True)[1]]
        return np.union1d(one_each, self._rng.permutation(far)[: self._parameters.least_added])
