"""The local search's kernel on labels of a test's choosing, beside its energy worked out from the definitions."""

from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from equiclust._run import Run
from equiclust.geometry.euclidean import Euclidean
from equiclust.geometry.inputs import finite_space
from equiclust.model.items import Items
from equiclust.model.partition import Partition, recentred
from equiclust.model.problem import Problem
from equiclust.phases.construct.positions import positions_of
from equiclust.phases.local_search.centers import center_kind
from equiclust.phases.local_search.cycles import first_stage
from equiclust.phases.local_search.near import near_items
from equiclust.phases.local_search.parameters import SearchParameters, Style
from equiclust.phases.local_search.regions import Region, RegionSearch, Walk
from equiclust.phases.local_search.scales import Scales
from equiclust.phases.local_search.terms.resources import JUMP

MOVES = (
    *("exchanges", "focus", "returns", "random_partners", "any_member", "leaving_out", "chains", "site_shifts"),
    *("cluster_swaps", "dissolves", "gathers", "rebuilds", "redraws"),
)
EVERY_MOVE = Style(focus=1.0, chains=0.3, cluster_swaps=0.2, dissolves=0.3, gathers=0.3, rebuilds=1.0, redraws=1.0)


def only(style, *moves):
    """A style with all its other moves switched off."""
    return replace(style, **{move: 0.0 for move in MOVES if move not in moves})


def grid(height, width):
    """The cells of a rectangle, and the pairs that share an edge."""
    cells = np.arange(height * width).reshape(height, width)
    edges = np.r_[np.c_[cells[1:].ravel(), cells[:-1].ravel()], np.c_[cells[:, 1:].ravel(), cells[:, :-1].ravel()]]
    return np.argwhere(cells >= 0) * 1.0, edges


def items_for(X, k, rules, sites=None, fixed=None, **given):
    """With `sites`, which is True for the rows themselves, the centres are medoids. Otherwise they are means."""
    X = np.asarray(X, float).reshape(len(X), -1)
    space, points = (
        (Euclidean(2), X) if sites is None else finite_space(X, "median", "euclidean", None if sites is True else sites)
    )
    space = space if fixed is None else space.with_fixed(np.asarray(fixed))
    return Items(Problem.of(space, points, rules, k, **given))


def partition_of(items, labels, centers=None):
    space, labels = items.problem.space, np.asarray(labels)
    if centers is None:
        rows = np.arange(items.n_clusters)
        centers = rows if space.finite else space.distinct(items.rows.points[rows])
    return Partition.of(items, labels, recentred(items, labels, np.asarray(centers), Run()))


class Lab:
    """Penalties stay as they start, so that the energy is one fixed function."""

    def __init__(self, items, labels, style, centers=None, penalty=2.0, near=None):
        self.items, start, parameters = items, partition_of(items, labels, centers), SearchParameters()
        # A lower ceiling keeps the walls around hard pins from drowning the other terms in rounding.
        style, self.kind = replace(style, first_penalty=penalty, most_penalty=1e3), center_kind(items, Run())
        positions = positions_of(items, np.random.default_rng(0))
        near = near_items(items, positions, parameters.neighborhoods, Run()) if near is None else np.array(near)
        scales = Scales(np.ones(len(items)))
        walk = Walk(start.labels, start.centers, scales, np.zeros(items.resources.low.shape))
        region = Region(np.arange(items.n_labels), np.arange(len(items)), seed=1)
        self.search = RegionSearch(self.kind, near, walk, region, style, parameters)
        self.state, self.stage = self.search.state, first_stage(style, self.search, parameters)
        self.stage["rise"], self.stage["least_penalty"], self.stage["width"] = 1.0, 0.0, 0.0
        self.run(0.0)

    def run(self, work=2e4, temperature=1e-9):
        """Returns the labels at the end."""
        self.stage["work"], self.stage["hottest"], self.stage["coldest"] = work, temperature, temperature
        self.valid = self.search.anneal(self.stage)
        return self.state.items["label"][:-1].copy()

    def partition(self, best=False):
        found = self.search.result(best, self.search.penalties)
        return partition_of(self.items, found.labels, found.centers)

    def energy(self):
        s, status = self.state, self.state.status[0]
        labels, inside = s.items["label"][:-1], s.clusters["outside"] == 0
        used = np.bincount(labels, s.items["opens"][:-1], len(inside)) > 0
        energy = sum(self._distances(labels, j) for j in range(len(inside))) + self._resources(labels, used)
        energy += self._sites(used & inside)
        ends = np.repeat(labels, np.diff(s.items["pairs"]))
        counted = (ends == labels[s.pairs["other"]]) & (inside[ends] | (s.pairs["weight"] < 0))
        energy += s.pairs["weight"][counted].sum() / 2
        energy += s.pins["weight"][np.repeat(labels, np.diff(s.items["pins"])) == s.pins["other"]].sum()
        for clause, end in zip(s.clauses[:-1], s.clauses["partners"][1:], strict=True):
            own = labels[clause["owner"]]
            energy += clause["weight"] * (inside[own] and own not in labels[s.lists[clause["partners"] : end]])
        if len(s.nodes):
            first = np.repeat(np.arange(len(s.nodes) - 1), np.diff(s.nodes["links"]))
            second, own = s.lists[s.nodes["links"][0] : s.nodes["links"][-1]], labels[s.nodes["item"][:-1]]
            graph = sparse.coo_array((1.0 * (own[first] == own[second]), (first, second)), (len(own),) * 2).tocsr()
            graph.eliminate_zeros()
            piece = connected_components(graph, directed=False)[1]
            extra = np.array([max(len(set(piece[own == j])) - 1, 0) for j in range(len(inside))])
            energy += s.clusters["piece_penalty"] @ (extra * inside)
        assert status["changes"] == 0
        return energy

    def _distances(self, labels, j):
        s, members = self.state, np.flatnonzero(labels == j)
        weights, cluster = s.items["weight"][members], s.clusters[j]
        if cluster["outside"]:
            return s.status[0]["outside_price"] * weights.sum()
        if len(s.sites):
            costs = s.table[members, cluster["site"]].astype(float)
            return np.abs(costs).sum() + s.items["reach_penalty"][members] @ (costs < 0)
        if not weights.any():
            return 0.0
        center = s.means[j] if cluster["fixed"] else np.average(s.points[members], 0, weights)
        return weights @ ((s.points[members] - center) ** 2).sum(axis=1)

    def _resources(self, labels, used):
        s, closable = self.state, self.items.closable
        sums = np.eye(len(used))[labels].T @ self.items.resources.amounts.toarray()
        low, high = s.limits["own_low"].copy(), s.limits["own_high"].copy()
        for j in np.flatnonzero(s.clusters["outside"] == 0) if s.site_ranges.size else ():
            ranges = s.site_ranges[s.clusters["site"][j]]
            low[j, : len(ranges)] = np.maximum(low[j, : len(ranges)], ranges["low"])
            high[j, : len(ranges)] = np.minimum(high[j, : len(ranges)], ranges["high"])
        excess, hard = np.maximum(low - sums, 0) + np.maximum(sums - high, 0), s.limits["price"] == np.inf
        excess += JUMP * (hard & (excess > 0))
        if closable:
            towards_empty = hard & (sums != 0) & (((sums < low) & (low > 0)) | ((sums > high) & (high < 0)))
            excess = np.where(towards_empty, np.minimum(excess, np.abs(sums) + JUMP), excess) * used[:, None]
        return (s.limits["penalty"] * excess).sum()

    def _sites(self, used):
        s = self.state
        sites = s.clusters["site"][used]
        energy = (s.sites["opening"][sites] if len(s.sites) else s.clusters["opening"][used]).sum()
        groups = [s.lists[s.sites["groups"][site] : s.sites["groups"][site + 1]] for site in sites if len(s.quotas)]
        counts = np.bincount(np.concatenate([np.zeros(0, int), *groups]), minlength=len(s.quotas))
        return energy + s.quotas["penalty"] @ np.maximum(
            np.maximum(s.quotas["low"] - counts, counts - s.quotas["high"]), 0
        )


def assert_changes_add_up(items, seed=0, centers=None, penalty=6.0):
    """Under every move at once, the changes that the terms report add up to the recomputed energy.

    The review's verdict, and its value for the best valid labels, must agree with the partition's own score too.
    """
    labels = np.random.default_rng(seed).integers(items.n_labels, size=len(items))
    lab, best = Lab(items, labels, EVERY_MOVE, centers, penalty), []
    status, first = lab.state.status[0], lab.energy()
    for temperature in np.tile([3.0, 0.3, 0.03], 4):
        lab.run(2000, temperature)
        assert status["energy"] != 0
        np.testing.assert_allclose(first + status["energy"], lab.energy(), rtol=1e-6, atol=1e-5)
        if items.problem.space.finite or not items.relations.radii:
            assert lab.valid == lab.partition().valid
            if status["best_cost"] < np.inf:
                best.append(lab.partition(best=True).paid.sum() - status["best_cost"] * lab.kind.unit)
        lab.search.forget()
    np.testing.assert_allclose(best, best[:1] * len(best), rtol=1e-6, atol=1e-4)
    return len(best)
