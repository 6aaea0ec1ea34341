"""Soft rules on sums in the engine, against brute force and the textbook program with slack columns.

EQUICLUST_LONG_TESTS=1 tries many more seeds.
"""

import os
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp
from scipy.spatial.distance import cdist

import equiclust as eq
from equiclust._run import Run
from equiclust.geometry.euclidean import Euclidean
from equiclust.model.problem import Problem
from equiclust.model.solution import Solution
from equiclust.phases.assignment.phase import Assign
from equiclust.phases.base import Budget, Settings
from equiclust.phases.rounding import rounding
from equiclust.phases.sampled.phase import Engine

SEEDS = range(int(os.environ.get("EQUICLUST_LONG_TESTS", "0")) * 1000 or 24)
KINDS = ["size", "sizes", "too small", "even", "two evens", "shares", "two shares", "too few", "total", "mean"]


class Side(NamedTuple):
    """Each cluster's sum of `values` is at most `bound`. `in_rows` is what a unit of excess adds to a breach."""

    values: np.ndarray
    bound: np.ndarray
    price: float | None
    in_rows: float


@dataclass
class Case:
    n: int
    k: int
    seed: int
    weighted: bool = False
    allow_empty: bool = False

    def __post_init__(self):
        rng = self.rng = np.random.default_rng(self.seed)
        self.X, self.centers = rng.normal(size=(self.n, 2)), rng.normal(size=(self.k, 2))
        leaning = self.X + rng.normal(size=(self.n, 2))
        self.groups = {
            "a": leaning[:, 0].argsort().argsort() < 0.3 * self.n,
            "b": leaning[:, 1] > np.median(leaning[:, 1]),
        }
        self.kg = np.ceil(rng.lognormal(2 + self.X[:, 0] / 2, 0.5))
        self.weights = 2.0 * rng.integers(1, 5, self.n) if self.weighted else np.ones(self.n)
        self.costs = cdist(self.X, self.centers, "sqeuclidean") * self.weights[:, None]
        self.constraints, self.sides = [], []

    def add(self, kind, price):
        """A price of inf makes the rule hard."""
        rule, sums, in_rows = self._rule(kind)
        self.constraints.append(rule if price == np.inf else eq.Soft(rule, price))
        for values, low, high in sums:
            for sign, bound in ((-1, low), (1, high)):
                if bound is not None:
                    self.sides.append(Side(sign * values, sign * np.broadcast_to(bound, self.k), price, in_rows))
        return self

    def _rule(self, kind):
        w, k, even, per_weight = self.weights, self.k, self.weights.sum() / self.k, self.n / self.weights.sum()
        groups = {name: self.groups[name] for name in ("ab" if kind.startswith("two") else "a")}
        members = [w * (column == value) for column in groups.values() for value in (True, False)]
        if kind in ("size", "sizes", "too small"):
            low, high = {
                "size": (round(0.9 * even, 1), round(1.2 * even + 1, 1)),
                "sizes": (0, np.ceil(even * np.linspace(0.3, 1.5, k)).tolist()),
                "too small": (0, int(0.8 * even)),
            }[kind]
            return eq.Size(low, high), [(w, low, high)], per_weight
        if "even" in kind:
            sums = [(each, np.floor(each.sum() / k), np.ceil(each.sum() / k)) for each in members]
            return eq.Even(list(groups)), sums, per_weight
        if "shares" in kind or kind == "too few":
            bands = {("a", True): (0.5, 1) if kind == "too few" else (0.27, 0.34), ("b", True): (0.45, 0.55)}
            bands = {key: band for key, band in bands.items() if key[0] in groups}
            lows, highs = ({key: band[side] for key, band in bands.items()} for side in (0, 1))
            sums = [(w * (groups[name] - low), 0, None) for (name, _), low in lows.items()]
            sums += [(w * (groups[name] - high), None, 0) for (name, _), high in highs.items()]
            return eq.Shares(lows, highs), sums, per_weight
        if kind == "total":
            low, high = (int(factor * self.kg.sum() / k) for factor in (0.9, 1.1))
            return eq.Total("kg", low, high), [(self.kg, low, high)], 1 / self.kg.mean()
        mean = np.average(self.kg, weights=w)
        low, high = round(0.95 * mean, 1), round(1.05 * mean, 1)
        return eq.Mean("kg", low, high), [(w * (self.kg - low), 0, None), (w * (self.kg - high), None, 0)], np.nan

    def problem(self):
        given = {"sensitive_features": self.groups, "sample_weight": self.weights, "attributes": {"kg": self.kg}}
        return Problem.of(Euclidean(2), self.X, self.constraints, self.k, allow_empty=self.allow_empty, **given)

    def solve(self, phase=None, **settings):
        """A solution, with its objective and its bound in the user's units."""
        problem = self.problem()
        found = (
            (phase or Assign()).run(problem, Solution(self.centers), Budget(Settings(0, **settings), Run())).solution
        )
        assert found.valid
        return found, found.objective * problem.objective_unit, found.bound * problem.objective_unit

    def scores(self, labelings):
        """For each labelling: whether it is valid, its breach and its objective."""
        members = labelings[:, None, :] == np.arange(self.k)[:, None]
        used, objective = members.any(axis=2), self.costs[np.arange(self.n), labelings].sum(axis=1)
        valid, breach = used.all(axis=1) | self.allow_empty, np.zeros(len(labelings))
        for values, bound, price, in_rows in self.sides:
            excess = (np.maximum(members @ values - bound, 0) * used).sum(axis=1).round(10)
            if price is None:
                breach += in_rows * excess
            elif price == np.inf:
                valid &= excess == 0
            else:
                objective += price * excess
        return valid, breach, objective

    def optimum(self, whole=True):
        """The least objective, with a variable for each row and cluster and a slack for each side and cluster."""
        n, k, slacks = self.n, self.k, self.k * len(self.sides)
        on_rows = [sparse.kron(sparse.eye(n), np.ones((1, k))), sparse.kron(np.ones((1, n)), sparse.eye(k))]
        on_sums = sparse.vstack([sparse.kron(side.values[None], sparse.eye(k)) for side in self.sides])
        matrix = sparse.block_array([[on_rows[0], None], [on_rows[1], None], [on_sums, -sparse.eye(slacks)]])
        low = np.r_[np.ones(n + k), np.full(slacks, -np.inf)]
        high = np.r_[np.ones(n), np.full(k, np.inf), *(side.bound for side in self.sides)]
        prices = np.repeat([side.price for side in self.sides], k)
        return milp(
            np.r_[self.costs.ravel(), np.where(prices < np.inf, prices, 0)],
            constraints=LinearConstraint(matrix, low, high),
            integrality=np.r_[np.full(n * k, whole), np.zeros(slacks)],
            bounds=Bounds(0, np.r_[np.ones(n * k), np.where(prices < np.inf, np.inf, 0)]),
            options={"mip_rel_gap": 1e-7},
        ).fun


@pytest.mark.parametrize("seed", SEEDS)
def test_against_brute_force(seed, parameters):
    rng = np.random.default_rng([seed, 1])
    case = Case(int(rng.integers(6, 9)), int(rng.integers(2, 4)), seed, rng.random() < 0.3, rng.random() < 0.3)
    for number, kind in enumerate(rng.choice(KINDS, rng.integers(1, 3), replace=False)):
        prices = [0, 0.05, 0.5, 3, 1e4, *[None] * 2 * (kind != "mean"), *[np.inf] * 3 * number]
        case.add(kind, prices[rng.integers(len(prices))])
    valid, breach, objective = case.scores(np.indices((case.k,) * case.n).reshape(case.n, -1).T)
    if not valid.any():
        assert not Assign().run(case.problem(), Solution(case.centers), Budget(Settings(0), Run())).solution.valid
        return
    for exact in (False, True):
        found, paid, bound = case.solve(Assign(assignment=parameters), exact=exact)
        own = [each[0] for each in case.scores(found.labels[None])]
        assert own[0] and (found.score.breach, paid) == pytest.approx(own[1:], abs=1e-6)
        assert bound <= objective[valid & (breach <= own[1] + 1e-9)].min() * (1 + 1e-12)
    assert own[1] == pytest.approx(breach[valid].min(), abs=1e-6)
    assert bound >= paid * (1 - 1e-6) - 1e-4


@pytest.mark.parametrize("price", [0.3, 1e4])
@pytest.mark.parametrize("kind", KINDS)
def test_many_rows_come_near_the_linear_program(kind, price):
    case = Case(1500, 4, 1).add(kind, price / 10 if kind in ("total", "mean") else price)
    (_, paid, bound), least = case.solve(), case.optimum(whole=False)
    unavoidable = least - Case(1500, 4, 1).add(kind, 100).optimum(whole=False) if price > 100 else 0.0
    room = 0.004 * (least - unavoidable)
    assert least - room <= bound <= paid <= least + room


@pytest.mark.parametrize("kinds", [("size", "even"), ("even", "sizes"), ("too small", "even")])
def test_soft_bounds_on_single_classes_are_solved_exactly_by_the_flow(kinds, monkeypatch):
    monkeypatch.setattr(rounding, "Program", None)
    case = Case(1200, 4, 2).add(kinds[0], 0.7).add(kinds[1], 0.4)
    assert case.solve()[1] == pytest.approx(case.optimum(), rel=1e-5)


@pytest.mark.parametrize(("hard", "soft"), [("shares", "size"), ("size", "shares"), ("total", "two shares")])
def test_hard_rules_stay_exact_beside_soft_ones(hard, soft):
    case = Case(1500, 4, 3).add(hard, np.inf).add(soft, 0.5)
    found, paid, bound = case.solve()
    assert case.scores(found.labels[None])[0][0] and bound <= paid <= 1.003 * case.optimum(whole=False)


@pytest.mark.parametrize("kind", ["too small", "too few", "sizes"])
def test_with_no_price_the_breach_is_least_and_the_centres_are_as_good_as_at_a_modest_price(kind):
    found, paid, bound = (case := Case(6000, 5, 4).add(kind, None)).solve(Engine())
    priced = Case(6000, 5, 4).add(kind, 200).solve(Engine())[0]
    forced = sum(max(side.values.sum() - side.bound.sum(), 0) for side in case.sides)
    assert forced > 0 and found.score.breach == pytest.approx(forced)
    assert 0.995 * paid <= bound <= paid <= 1.01 * ((case.X - priced.centers[priced.labels]) ** 2).sum()


def test_the_search_for_centres_sees_the_prices():
    def objective_at(centers):
        case.centers = centers
        return case.solve()[1]

    case = Case(6000, 4, 5).add("even", 1.0)
    free, hard = (Case(6000, 4, 5).add("even", price).solve(Engine())[0].centers for price in (0, np.inf))
    assert case.solve(Engine(), most_steps=30)[1] < 0.995 * min(objective_at(free), objective_at(hard))


def test_clusters_close_to_escape_a_soft_floor():
    X = np.random.default_rng(0).normal(size=(3000, 2))
    problem = Problem.of(Euclidean(2), X, eq.Soft(eq.Size(min=700), price=50), 12, allow_empty=True)
    labels = Engine().run(problem, None, Budget(Settings(0), Run())).solution.labels
    assert sorted(np.bincount(labels, minlength=12) >= 700) == [False] * 8 + [True] * 4 and len(set(labels)) == 4


def test_a_priced_rule_is_no_dearer_than_the_hard_one_among_many_centres():
    # Seeding gives the blobs unequal numbers of centres, and only a hard rule draws the spare ones across.
    rng = np.random.default_rng(0)
    X = 2 * rng.normal(size=(16, 10))[np.arange(4096) % 16] + rng.normal(size=(4096, 10))
    found = [
        Engine().run(Problem.of(Euclidean(2), X, rule, 64), None, Budget(Settings(0, effort=0.1), Run())).solution
        for rule in (eq.Size(tolerance=0), eq.Soft(eq.Size(tolerance=0), price=2))
    ]
    assert found[1].objective <= found[0].objective
