"""Each bound from eigenvalues by itself, against brute force."""

import itertools

import numpy as np
import pytest

from equiclust._run import Run
from equiclust.bounds.lagrangian.relaxation import Relaxation
from equiclust.bounds.parameters import Admm, BoundParameters, Folding, Separation
from equiclust.bounds.semidefinite import folds
from equiclust.bounds.semidefinite.compressed import compressed_program
from equiclust.bounds.semidefinite.inequalities import CuttingPlanes
from equiclust.bounds.semidefinite.of_rows import constrained_program, unconstrained_program
from equiclust.bounds.semidefinite.spectral import Spectrum

WEIGHTS = [1, 3, 0, 2, 1, 1, 2, 4]


def program_of(case, with_rules=True):
    rows = Relaxation(case.solver.problem, Run(), BoundParameters())
    if with_rules:
        return constrained_program(rows, case.solver.problem.space.fixed, case.power, 3 * case.optimum)
    return unconstrained_program(rows.points, rows.weights, case.power, case.k, 3 * case.optimum, Run(), Admm())


@pytest.mark.parametrize("power", [1, 2])
@pytest.mark.parametrize("kind", ["none", "fair and sized", "sizes by cluster", "linear"])
@pytest.mark.parametrize("allow_empty", [False, True])
def test_on_all_rows(tiny, kind, allow_empty, power):
    case = tiny.of(kind, power, "anywhere", weights=WEIGHTS, allow_empty=allow_empty)
    assert (0.6 if power == 2 else 0.45) * case.optimum <= program_of(case).solve(1e-3, np.inf, Run()) <= case.optimum


def test_it_sees_the_rules(tiny):
    case, free = (tiny.of(kind, 2, "anywhere", weights=WEIGHTS) for kind in ("fair and sized", "none"))
    assert free.optimum < program_of(case).solve(1e-3, np.inf, Run()) <= case.optimum


@pytest.mark.parametrize("with_rules", [False, True])
def test_valid_after_any_step(tiny, with_rules):
    case = tiny.of("proportional" if with_rules else "none", 2, "anywhere", d=4)
    program, bounds = program_of(case, with_rules), []
    for _ in range(60):
        program.step()
        bounds.append(program.proven())
    assert 0.8 * case.optimum <= max(bounds) <= case.optimum


@pytest.mark.parametrize(("seed", "power", "least"), [(0, 2, 0.6), (1, 2, 0.6), (2, 2, 0.6), (0, 1, 0.4)])
def test_in_folds(tiny, seed, power, least):
    parameters = BoundParameters(folding=Folding(shared=0.4))
    case = tiny.of("none", power, "anywhere", d=9, seed=seed, weights=[1, 3, 5, 2, 1, 1, 2, 4])
    dealer = folds.Folds(case.X, case.weights.astype(float), np.ones(8), power, 2, Run(), parameters)
    dealt = dealer.deal(6)
    assert len(dealt) == 2
    np.testing.assert_allclose(sum(np.bincount(rows, weights, 8) for rows, weights in dealt), case.weights)
    assert least * case.optimum <= dealer.bound(6) <= case.optimum


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("d", [1, 2, 5])
def test_compressed_to_any_cells(tiny, d, seed):
    """Cells at random cut across the best clusters, where a bound for their means alone would be too high."""
    case = tiny.of("none", 2, "anywhere", d=d, seed=seed, k=2 + seed % 2, weights=[1, 3, 5, 2, 1, 1, 2, 4])
    spectrum, bounds = Spectrum(case.solver.problem.rows, Run()), []
    for cells in (np.random.default_rng(seed).permutation(8) % 5, np.arange(8)):
        held = (cells == np.unique(cells)[:, None]) * case.weights
        offsets = held @ case.X / held.sum(axis=1)[:, None] - spectrum.mean
        program = compressed_program(held.sum(axis=1), offsets, spectrum, case.k, case.optimum, Admm())
        bounds.append(program.solve(1e-3, np.inf, Run()))
    assert 0.99 * spectrum.beyond(case.k - 1) <= bounds[0] <= case.optimum
    assert 0.8 * case.optimum <= bounds[1] <= case.optimum


@pytest.mark.parametrize("seed", range(3))
def test_cutting_planes_close_the_gap_and_never_pass_it(tiny, seed):
    case = tiny.of("none", 2, "anywhere", k=3, d=6, seed=seed, weights=[1, 3, 5, 2, 1, 1, 2, 4])
    bounds = list(program_of(case).tightened(1e-5, Run()))
    assert bounds[0] < 0.998 * case.optimum < 0.999 * case.optimum <= bounds[-1] <= case.optimum


def test_every_cut_holds_for_every_clustering():
    rng, root = np.random.default_rng(0), np.sqrt(np.array([1, 3, 5, 2, 1, 40]) / 52)
    cuts, noise = CuttingPlanes(root, Separation()), rng.random((6, 6))
    cuts.renew((noise + noise.T) * np.outer(root, root))
    clusterings = []
    for labels in itertools.product(range(3), repeat=6):
        same = np.equal.outer(labels, labels)
        clusterings.append(same * np.outer(root, root) / (same @ root**2))
    assert len(cuts) > 10
    for chosen in np.eye(len(cuts)):
        cuts.multipliers[:], plane = chosen, np.zeros((6, 6))
        cuts.price(plane, 1.0)
        assert np.linalg.norm(plane) == pytest.approx(1)
        assert np.tensordot(clusterings, plane).max() == pytest.approx(0, abs=1e-14)


def test_spectral_bound(tiny):
    case = tiny.of("none", 2, "anywhere", d=5, weights=WEIGHTS)
    spectrum = Spectrum(case.solver.problem.rows, Run())
    scatter = np.linalg.eigvalsh(np.cov(case.X.T, fweights=case.weights, ddof=0)) * case.weights.sum()
    assert spectrum.beyond(1) == pytest.approx(scatter[:-1].sum())
    assert spectrum.beyond(1) <= case.optimum
