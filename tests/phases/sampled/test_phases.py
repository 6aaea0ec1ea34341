"""The engine's phases: what each takes and returns, and how each fails."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment

import equiclust as eq
from equiclust._run import Run
from equiclust.geometry.euclidean import Euclidean
from equiclust.model.problem import Problem
from equiclust.model.solution import Score, Solution
from equiclust.phases.assignment.phase import Assign
from equiclust.phases.assignment.solver import packing_trial
from equiclust.phases.base import Budget, Settings, Status
from equiclust.phases.presolve import refusal
from equiclust.phases.presolve.refusal import CheckCounts, feasible_counts
from equiclust.phases.sampled.finalists import CenterSearchParameters
from equiclust.phases.sampled.phase import Engine, Refine, SampledCenters
from equiclust.phases.sampled.pipeline import EngineParameters
from equiclust.phases.sampled.workload import FinalistLimits, SampleSizes

X = np.random.default_rng(0).normal(size=(120, 2))


def run(phase, problem, solution=None, **settings):
    return phase.run(problem, solution, Budget(Settings(seed=0, **settings), Run()))


def in_thirds(*more, **options):
    return Problem.of(Euclidean(2), X, [eq.Size(40, 40), *more], 3, **options)


def matched(centers):
    """The least cost of 40 rows at each centre."""
    costs = np.repeat(((X[:, None] - centers) ** 2).sum(axis=2), 40, axis=1)
    return costs[linear_sum_assignment(costs)].sum()


def dealt(centers):
    labels = np.arange(len(X), dtype=np.int32) % 3
    return Solution(centers, labels, Score(objective=((X - centers[labels]) ** 2).sum()), progress=((7.0, 1e9),))


@pytest.mark.parametrize(
    ("phase", "start"),
    [(Engine(), None), (Assign(), Solution(X[:3])), (Refine(), Solution(X[:3])), (Refine(), dealt(X[:3]))],
)
def test_a_phase_ends_with_the_best_labels_for_its_centres_and_their_bound(phase, start):
    status, found, _ = run(phase, in_thirds(), start)
    assert status is Status.SOLVED and np.bincount(found.labels).tolist() == [40] * 3
    assert found.objective == pytest.approx(matched(found.centers)) == pytest.approx(found.bound)
    assert found.multipliers.shape == (2, 3)
    assert np.array_equal(found.centers, X[:3]) == isinstance(phase, Assign)


@pytest.mark.parametrize("phase", [Engine, SampledCenters])
def test_the_search_takes_its_sample_size_from_the_phase(phase, capsys):
    parameters = EngineParameters(
        CenterSearchParameters(sizes=SampleSizes(small_rows=45, rows_per_cluster=1, small_costs=135))
    )
    phase(parameters).run(in_thirds(), None, Budget(Settings(0), Run(verbose=1)))
    assert "coreset of 45 rows" in capsys.readouterr().out


def test_refining_takes_its_number_of_steps_from_the_phase():
    one_step = EngineParameters(CenterSearchParameters(finalists=FinalistLimits(small_steps=1)))
    short, usual = (
        run(Refine(parameters=each), in_thirds(), Solution(X[:3])) for each in (one_step, EngineParameters())
    )
    assert short.solution.steps == 1 < usual.solution.steps


def test_sampled_centres_come_with_prices_and_no_labels():
    status, found, _ = run(SampledCenters(), in_thirds())
    assert status is Status.UNSOLVED and found.labels is None and found.smoothing > 0
    assert found.objective == pytest.approx(matched(found.centers), rel=0.02)


def test_refining_keeps_fixed_centres_and_continues_the_progress():
    problem = in_thirds()
    found = run(Refine(), replace(problem, space=problem.space.with_fixed(X[:1])), dealt(X[:3])).solution
    assert np.array_equal(found.centers[0], X[0]) and not np.array_equal(found.centers[1], X[1])
    assert found.progress[0] == (7.0, 1e9) and found.progress[-1][1] == pytest.approx(found.objective)


def test_refining_takes_no_step_within_a_good_gap():
    start = run(Assign(), in_thirds(), Solution(X[:3])).solution
    found = run(Refine(good_gap=1e-3), in_thirds(), replace(start, bound=0.0)).solution
    assert found.labels is start.labels and found.bound == pytest.approx(start.objective)


@pytest.mark.parametrize("phase", [Assign(), Refine()])
def test_labels_that_break_a_relation_are_unsolved_and_never_replace_valid_ones(phase):
    free = run(phase, in_thirds(), dealt(X[:3])).solution.labels
    other = next(row for row in range(len(X)) if row % 3 and free[row] == free[0])
    problem = in_thirds(eq.Apart([(0, other)]))
    status, found, _ = run(phase, problem, Solution(X[:3]))
    assert status is Status.UNSOLVED and found.labels is not None and found.score.broken
    status, found, _ = run(phase, problem, dealt(X[:3]))
    assert status is Status.SOLVED and found.labels[0] != found.labels[other] and found.bound <= matched(X[:3]) + 1e-9


def test_divided_rows_come_back_as_flows():
    problem = Problem.of(Euclidean(2), X[:7], eq.Size(7, 7), 3, sample_weight=np.full(7, 3), divisible=True)
    found = run(Engine(), problem).solution
    assert np.allclose(found.labels.sum(axis=0) * float(problem.request.census.unit), 7)
    assert problem.cost(found.centers, found.labels, Run()) == pytest.approx(found.objective)


def test_giving_up_on_a_packing_leaves_the_centres():
    kg = np.random.default_rng(1).lognormal(size=len(X))
    problem = Problem.of(Euclidean(2), X, eq.Total("kg", tolerance=1e-9), 3, attributes={"kg": kg})
    status, found, _ = run(Engine(), problem, insist=False, effort=0.1)
    assert status is Status.UNSOLVED and found.labels is None and found.centers.shape == (3, 2)


@pytest.mark.parametrize("phase", [CheckCounts(packing_trial), Engine(), Assign()])
def test_a_refusal_is_an_outcome_with_advice_only_when_insisting(phase):
    problem, start = Problem.of(Euclidean(2), X, eq.Size(max=30), 3), Solution(X[:3])
    status, kept, cause = run(phase, problem, start)
    assert status is Status.INFEASIBLE and kept is start and "hold 90 rows" in cause and "k = 4" in cause
    assert "k = 4" not in run(phase, problem, start, insist=False).cause


def test_counts_are_found_once_for_a_request(monkeypatch):
    calls, find, problem = [], refusal.find_counts, in_thirds()
    monkeypatch.setattr(refusal, "find_counts", lambda *arguments: calls.append(1) or find(*arguments))
    assert run(CheckCounts(), problem) == (Status.UNSOLVED, None, "")
    run(Refine(), problem, run(SampledCenters(), problem).solution)
    assert feasible_counts(problem.request, Run()).counts.tolist() == [[40, 40, 40]] and len(calls) == 1


def test_a_least_total_on_a_column_of_mostly_zeros_closes_the_clusters_that_whole_rows_cannot_fill():
    # Divided, these three rows would fill three clusters. Whole, the two light ones are needed together.
    kg = np.r_[20, 5, 5, np.zeros(len(X) - 3)]
    problem = Problem.of(Euclidean(2), X, eq.Total("kg", min=10), 6, attributes={"kg": kg}, allow_empty=True)
    labels = run(Assign(), problem, Solution(X[:6]), insist=False).solution.labels
    assert len(set(labels)) == 2 and np.bincount(labels, kg)[np.unique(labels)].min() >= 10
