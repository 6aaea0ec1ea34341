"""Each bound from eigenvalues by itself, against brute force."""

from dataclasses import replace

import numpy as np
import pytest

from equiclust._run import Run
from equiclust.bounds.lagrangian.relaxation import Relaxation
from equiclust.bounds.semidefinite import folds
from equiclust.bounds.semidefinite.admm import RowRules, SemidefiniteProgram
from equiclust.bounds.semidefinite.compressed import compressed_program
from equiclust.bounds.semidefinite.spectral import Spectrum

WEIGHTS = [1, 3, 0, 2, 1, 1, 2, 4]


def program_of(case, with_rules=True):
    rows = Relaxation(case.solver.problem, Run())
    rules = RowRules(rows) if with_rules else None
    return SemidefiniteProgram.of_rows(rows.points, rows.weights, case.power, case.k, 3 * case.optimum, Run(), rules)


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
def test_in_folds(tiny, monkeypatch, seed, power, least):
    monkeypatch.setattr(folds, "TUNING", replace(folds.TUNING, shared=0.4))
    case = tiny.of("none", power, "anywhere", d=9, seed=seed, weights=[1, 3, 5, 2, 1, 1, 2, 4])
    dealer = folds.Folds(case.X, case.weights.astype(float), np.ones(8), power, 2, Run())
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
        program = compressed_program(held.sum(axis=1), offsets, spectrum, case.k, case.optimum)
        bounds.append(program.solve(1e-3, np.inf, Run()))
    assert 0.99 * spectrum.beyond(case.k - 1) <= bounds[0] <= case.optimum
    assert 0.8 * case.optimum <= bounds[1] <= case.optimum


def test_spectral_bound(tiny):
    case = tiny.of("none", 2, "anywhere", d=5, weights=WEIGHTS)
    spectrum = Spectrum(case.solver.problem.rows, Run())
    scatter = np.linalg.eigvalsh(np.cov(case.X.T, fweights=case.weights, ddof=0)) * case.weights.sum()
    assert spectrum.beyond(1) == pytest.approx(scatter[:-1].sum())
    assert spectrum.beyond(1) <= case.optimum
