"""Each complete list by itself: no warm start, no early stop, and no polishing of what it finds."""

import itertools
import math

import numpy as np
import oracles
import pytest
from scipy.spatial.distance import cdist

import equiclust as eq
from equiclust._run import Run
from equiclust.bounds.enumeration.incumbent import Incumbent
from equiclust.bounds.enumeration.lists import CenterList, by_grid, by_leaders, by_subsets, obeys_triangles
from equiclust.bounds.enumeration.sets import Enumeration
from equiclust.bounds.lagrangian.relaxation import Relaxation
from equiclust.bounds.parameters import BoundParameters, Polishing

FEW_KINDS = ["proportional", "size", "sizes by cluster", "chromatic"]


class Unpolished(Incumbent):
    def polished(self, solution):
        return solution


def relaxed(case):
    return Relaxation(case.solver.problem, case.solver.run, BoundParameters())


def check(case, listing, factor, prices=None):
    incumbent = Unpolished(case.solver, Polishing())
    enumeration = Enumeration(incumbent, relaxed(case), listing, 1.0, prices)
    bound, cost = enumeration.finish() * case.unit, incumbent.cost * case.unit
    assert enumeration.remaining == 0
    assert case.valid(incumbent.best.labels)
    assert bound <= case.optimum <= cost * (1 + 1e-7)
    assert cost <= factor * bound
    return incumbent.best


@pytest.mark.parametrize("power", [1, 2])
@pytest.mark.parametrize("kind", oracles.KINDS)
def test_leaders_on_rows_find_the_optimum(tiny, kind, power):
    case = tiny.of(kind, power, "rows")
    check(case, by_leaders(case.solver, relaxed(case), case.solver.problem.space, 3**power + 0.5, np.inf), 1.00001)


@pytest.mark.parametrize("power", [1, 2])
@pytest.mark.parametrize("kind", [*FEW_KINDS, "diversity"])
def test_leaders_thin_out_many_sites(tiny, kind, power):
    case = tiny.of(kind, power, np.random.default_rng(0).normal(size=(60, 2)) * 0.2 + 2)
    listing = by_leaders(case.solver, relaxed(case), case.solver.problem.space, 3**power + 1, np.inf)
    assert listing.stretch > 3
    check(case, listing, 3**power + 1)


def test_leaders_that_share_a_ring_get_a_site_each(tiny):
    sites = np.r_[np.full((5, 1), 0.0), [[900.0]]]
    case = tiny(np.full((6, 1), 1.0), eq.Size(max=2), None, 3, 1, sites)
    listing = by_leaders(case.solver, relaxed(case), case.solver.problem.space, 3.5, np.inf)
    assert len(listing.centers) < 5
    assert len(set(check(case, listing, 3.5).centers)) == 3


@pytest.mark.parametrize("factor", [1.01, 1.6])
@pytest.mark.parametrize("kind", FEW_KINDS)
def test_means_of_subsets(tiny, kind, factor):
    case = tiny.of(kind, 2, "anywhere", n=6)
    listing = by_subsets(relaxed(case), factor)
    assert len(listing.centers) == (2**6 - 1 if factor < 1.1 else math.comb(7, 2))
    check(case, listing, 1.00001 if factor < 1.1 else factor)


@pytest.mark.parametrize(("d", "factor"), [(1, 1.4), (2, 4.0)])
@pytest.mark.parametrize("kind", FEW_KINDS)
def test_exponential_grid(tiny, kind, d, factor):
    case = tiny.of(kind, 1, "anywhere", n=6, d=d)
    anchors = eq.FairKMedoids(2, random_state=0).fit(case.X).cluster_centers_
    check(case, by_grid(relaxed(case), anchors, factor), factor)


@pytest.mark.parametrize("pruned", [False, True])
@pytest.mark.parametrize("allow_empty", [False, True])
@pytest.mark.parametrize("least", [[5, 1, 1], [1, 5, 1], 4])
def test_three_clusters_of_weighted_rows(tiny, least, allow_empty, pruned):
    weights = np.array([1, 3, 0, 2, 1, 2, 4])
    case = tiny(oracles.people(7)[0], eq.Size(min=least), None, 3, 1, "rows", weights, allow_empty)
    prover = case.prover()
    prover.prove()
    assert prover.prices is not None
    check(case, CenterList("all", np.arange(7), 1), 1.00001, prover.prices if pruned else None)


@pytest.mark.parametrize(("least", "orders"), [(1, 1), ([3, 1, 1], 3), ([3, 2, 1], 6)])
def test_every_set_comes_once(tiny, monkeypatch, least, orders):
    case, tried = tiny(oracles.people(6)[0], eq.Size(min=least), None, 3, 1, "rows"), []
    monkeypatch.setattr(Enumeration, "_try", lambda self, centers: tried.append(tuple(centers)))
    Enumeration(Incumbent(case.solver, Polishing()), relaxed(case), CenterList("all", np.arange(6), 1), 1.0).finish()
    assert len(tried) == len(set(tried)) == 20 * orders
    assert {frozenset(each) for each in tried} == set(map(frozenset, itertools.combinations(range(6), 3)))


def test_leaders_need_the_triangle_inequality(tiny):
    case = tiny.of("size", 1, "rows", metric="sqeuclidean")
    assert obeys_triangles(cdist(case.X[:5], case.X).astype(np.float32), Run())
    assert by_leaders(case.solver, relaxed(case), case.solver.problem.space, 3.5, np.inf) is None


def test_lists_that_are_too_long_are_not_made(tiny):
    case = tiny.of("none", 2, "anywhere", n=200, d=6)
    assert by_subsets(relaxed(case), 1.1) is None
    assert by_grid(relaxed(case), case.X[:2], 1.1) is None
