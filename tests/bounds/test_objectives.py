"""Each method, under pairs, fixed centres, prices and aims, against brute force with an objective of its own.

A bound must not exceed the optimum, and must come so near to it that dropping the rule would not do.
"""

import itertools
import os
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pytest

import equiclust as eq
from equiclust._run import Run
from equiclust.bounds import plan
from equiclust.bounds.objective import objectives_of
from equiclust.bounds.parameters import DEFAULT_BOUNDS, BoundParameters, GroupWeighting, Guiding, MethodLimits
from equiclust.bounds.plan import Method
from equiclust.bounds.prover import Prover
from equiclust.geometry.euclidean import Euclidean
from equiclust.geometry.inputs import finite_space
from equiclust.model.problem import Problem
from equiclust.model.solution import Score, Solution

X = np.array([[0, 0], [0.4, 0.3], [1, -0.2], [1.3, 0.5], [3.5, 0], [4.4, 1], [8, 0.5]])
SITES = np.array([[0.2, 0], [1.2, 0.1], [2.5, 0.4], [4, 0.5], [7, 0.5]])
WEIGHTS = np.array([1, 2, 0.5, 1, 1.5, 1, 0.5])
SEX = np.array([0, 0, 0, 0, 0, 1, 1])
SITE_COLUMNS = {"rent": [9, 0, 3, 12, 1], "seats": [2, 2, 6, 5, 8], "town": list("aabbb")}
PINS = [0, 1, -1, -1, -1, 0, -1]


@dataclass
class Case:
    """The rules, and what they mean. The functions take labellings × rows, and labellings × clusters of sizes."""

    rules: list
    allows: object = None
    price: object = None
    # A figure that counts before the objective.
    first: object = None
    opening: object = 0.0
    seats: object = None
    fixed: tuple = ()
    worst: bool = False
    leaves_out: bool = False
    allow_empty: bool = False
    k: int = 2
    rows: np.ndarray = field(default_factory=X.copy)

    @cached_property
    def _labellings(self):
        labels = np.array(list(itertools.product(range(-self.leaves_out, self.k), repeat=len(X))))
        sizes = (labels[:, None] == np.arange(self.k)[:, None]) @ WEIGHTS
        valid = (self.allow_empty | (sizes > 0).all(axis=1)) & (self.allows(labels, sizes) if self.allows else True)
        if self.first:
            valid &= self.first(labels, sizes) <= self.first(labels, sizes)[valid].min()
        return labels[valid], sizes[valid]

    def _objectives(self, centers, opening):
        """For centres that are labellings × clusters × features."""
        labels, sizes = self._labellings
        own = np.square(self.rows - np.take_along_axis(centers, labels[:, :, None], axis=1)).sum(axis=2)
        placed = WEIGHTS * (labels >= 0)
        found = (own * placed).sum(axis=1)
        if self.worst:
            groups = SEX[:, None] == [0, 1]
            found = ((own * placed) @ groups / np.maximum(placed @ groups, 1e-9)).max(axis=1)
        return found + (sizes > 0) @ np.broadcast_to(opening, self.k) + (self.price(labels, sizes) if self.price else 0)

    def best(self, at_sites):
        """The least objective, with its centres and labels. For the worst group, free centres come from a fine grid."""
        (labels, sizes), options = self._labellings, []
        if at_sites:
            for sites in map(list, itertools.permutations(range(len(SITES)), self.k)):
                if tuple(sites[: len(self.fixed)]) == self.fixed:
                    centers = np.broadcast_to(SITES[sites], (len(labels), self.k, 2))
                    found = self._objectives(centers, np.broadcast_to(self.opening, len(SITES))[sites])
                    found[(sizes > np.array(self.seats or [np.inf] * len(SITES))[sites]).any(axis=1)] = np.inf
                    options.append((found.min(), np.array(sites), labels[found.argmin()]))
            return min(options, key=lambda option: option[0])
        for share in np.linspace(0.001, 0.999, 200) if self.worst else [0.5]:
            held = (labels[:, None] == np.arange(self.k)[:, None]) * WEIGHTS * np.where(SEX, share, 1 - share)
            centers = held @ self.rows / np.maximum(held.sum(axis=2), 1e-300)[:, :, None]
            if self.fixed:
                centers[:, : len(self.fixed)] = SITES[list(self.fixed)]
            found = self._objectives(centers, self.opening)
            options.append((found.min(), centers[found.argmin()], labels[found.argmin()]))
        return min(options, key=lambda option: option[0])

    def problem(self, at_sites):
        space, points, fixed = Euclidean(2), self.rows, SITES[list(self.fixed)]
        if at_sites:
            (space, points), fixed = finite_space(self.rows, "means", "euclidean", SITES), np.array(self.fixed)
        return Problem.of(
            space.with_fixed(fixed) if self.fixed else space,
            points,
            self.rules,
            self.k,
            sensitive_features=SEX,
            sample_weight=WEIGHTS,
            attributes={"pin": PINS},
            site_attributes=SITE_COLUMNS if at_sites else None,
            allow_empty=self.allow_empty,
        )

    def proved(self, monkeypatch, method, parameters=DEFAULT_BOUNDS):
        """The part of the optimum that a method proves. It is asked for more than is true."""
        at_sites = method in (Method.PRICES_AT_SITES, Method.PRICES_ON_CELLS, Method.CENTERS_ANYWHERE)
        problem, (optimum, centers, labels) = self.problem(at_sites), self.best(at_sites)
        guide = Solution(centers, labels.astype(np.int32), problem.score(labels.astype(np.int32), centers, Run()))
        assert guide.valid and guide.objective * problem.objective_unit == pytest.approx(optimum)
        with monkeypatch.context() as patch:
            if method is not None:
                usual = plan.plan_of

                def only(given, objective, width, of_cells, parameters):
                    relaxed = of_cells or given.space is not problem.space
                    return usual(given, objective, width, of_cells, parameters) if relaxed else [(method, 1.0)]

                patch.setattr(plan, "plan_of", only)
            prover = Prover(problem, guide, 2 * guide.objective, Run(), parameters=parameters)
            bound = prover.prove() * problem.objective_unit
        assert bound <= optimum
        return bound / optimum


def left_out(labels, sizes):
    return (labels < 0) @ WEIGHTS


def beyond_four(labels, sizes):
    return np.maximum(sizes - 4, 0).sum(axis=1)


def within_four(labels, sizes):
    return sizes.max(axis=1) <= 4


def paired(labels, sizes):
    return (labels[:, 1] == labels[:, 5]) & ((labels[:, 0] != labels[:, 1]) | (labels[:, 0] < 0))


PAIRS = [eq.Together(pairs=[(1, 5)]), eq.Apart([(0, 1)])]
ON_ROWS = {
    "together": Case([eq.Together(pairs=[(0, 6), (1, 4)])], lambda at, _: (at[:, [0, 1]] == at[:, [6, 4]]).all(axis=1)),
    "apart": Case([eq.Apart([(0, 1), (2, 3)])], lambda at, _: (at[:, [0, 2]] != at[:, [1, 3]]).all(axis=1)),
    "pairs and sizes": Case([*PAIRS, eq.Size(max=4)], lambda *both: paired(*both) & within_four(*both)),
    "pins": Case([eq.Pin("pin")], lambda at, _: (at[:, [0, 1, 5]] == [0, 1, 0]).all(axis=1)),
    "fixed": Case([], fixed=(2,)),
    "two fixed, one sized": Case([eq.Size(max=[2, 9, 9])], lambda _, sizes: sizes[:, 0] <= 2, fixed=(1, 2), k=3),
    "all fixed": Case([], fixed=(1, 2)),
    "fixed and unused": Case(
        [eq.Size(min=6)], lambda _, sizes: ((sizes == 0) | (sizes >= 6)).all(axis=1), fixed=(4,), allow_empty=True
    ),
    "one opening cost": Case([eq.OpeningCost(7)], opening=7),
    "soft and met": Case([eq.Soft(eq.Size(max=4))], first=beyond_four),
    "worst group": Case([eq.WorstGroup()], worst=True),
    "worst group and sizes": Case(
        [eq.WorstGroup(), eq.Size(max=4), eq.OpeningCost(1)], within_four, opening=1, worst=True
    ),
}
WITH_PRICES = {
    "closing": Case([eq.OpeningCost(15)], opening=15, allow_empty=True, k=3),
    "soft": Case([eq.Soft(eq.Size(max=4), price=5)], price=lambda *both: 5 * beyond_four(*both)),
    "some left out": Case([eq.LeaveOut(max=1.5)], lambda *both: left_out(*both) <= 1.5, leaves_out=True),
    "left out at a price": Case([eq.LeaveOut(price=2)], price=lambda *both: 2 * left_out(*both), leaves_out=True),
    "fewest left out": Case(
        [eq.LeaveOut(), eq.Size(max=3.5)], lambda _, sizes: sizes.max(axis=1) <= 3.5, first=left_out, leaves_out=True
    ),
    "left out with pairs": Case(
        [eq.LeaveOut(price=4), *PAIRS], paired, lambda *both: 4 * left_out(*both), leaves_out=True, fixed=(0,)
    ),
    "left out of the worst group": Case(
        [eq.LeaveOut(max=1, price=0.5), eq.WorstGroup()],
        lambda *both: left_out(*both) <= 1,
        lambda *both: 0.5 * left_out(*both),
        leaves_out=True,
        worst=True,
    ),
}
ON_SITES = {
    "rent": Case([eq.OpeningCost("rent")], opening=np.array(SITE_COLUMNS["rent"])),
    "seats": Case([eq.Size(max="seats")], seats=SITE_COLUMNS["seats"]),
    "rent, seats and closing": Case(
        [eq.OpeningCost("rent"), eq.Size(max="seats")],
        opening=np.array(SITE_COLUMNS["rent"]),
        seats=SITE_COLUMNS["seats"],
        allow_empty=True,
        k=3,
    ),
}
ANYWHERE = ON_ROWS | WITH_PRICES
ALL = ANYWHERE | ON_SITES
# On so few rows, dividing a row's weight or mixing two clusterings gains much under these rules.
LOOSE = dict.fromkeys(
    ["pairs and sizes", "two fixed, one sized", "soft and met", "seats", "rent, seats and closing"], 0.87
)
LOOSE |= {"worst group": 0.5, "worst group and sizes": 0.7, "left out of the worst group": 0.9}


@pytest.mark.parametrize("name", ALL)
def test_prices_at_sites(monkeypatch, name):
    assert ALL[name].proved(monkeypatch, Method.PRICES_AT_SITES) >= LOOSE.get(name, 0.95)


@pytest.mark.parametrize("name", ANYWHERE)
def test_prices_in_boxes(monkeypatch, name):
    assert ALL[name].proved(monkeypatch, Method.PRICES_IN_BOXES) >= LOOSE.get(name, 0.95)


@pytest.mark.parametrize("name", ON_ROWS)
def test_semidefinite(monkeypatch, name):
    """It gives every cluster the loosest bounds, and a fixed centre's cluster none unless it has rows."""
    least = 0.5 if name in ("two fixed, one sized", "fixed and unused") else LOOSE.get(name, 0.95)
    assert ALL[name].proved(monkeypatch, Method.SEMIDEFINITE) >= least


@pytest.mark.parametrize(("name", "at_sites"), [("closing", False), ("rent, seats and closing", True)])
def test_any_number_of_clusters(name, at_sites):
    """The guide has one cluster, and the optimum has two."""
    single = replace(ALL[name], k=1, allow_empty=False)
    problem, (dearer, centers, labels) = single.problem(at_sites), single.best(at_sites)
    guide = Solution(centers, labels.astype(np.int32), problem.score(labels.astype(np.int32), centers, Run()))
    bound = Prover(problem, guide, guide.objective, Run(), any_number=True).prove() * problem.objective_unit
    optimum = ALL[name].best(at_sites)[0]
    assert 0.9 * optimum <= bound <= optimum < 0.8 * dearer


@pytest.mark.parametrize(("rule", "most"), [(eq.Size(max=9), 4), (eq.Size(tolerance=0.5), None), (eq.Even(), None)])
def test_numbers_are_compared_only_under_the_same_rules(rule, most):
    problem = Case([eq.OpeningCost(10), rule]).problem(False)
    guide = Solution(X[:2], None, Score(objective=45 / problem.objective_unit))
    assert objectives_of(problem, guide, True, Run(), GroupWeighting())[0].most_clusters == most


@pytest.mark.filterwarnings("ignore:algorithm='guaranteed' was to prove")
@pytest.mark.parametrize("name", ["pins", "soft", "fewest left out", "left out with pairs", "rent, seats and closing"])
def test_through_an_estimator(name):
    case, given = ALL[name], {"sensitive_features": SEX, "sample_weight": WEIGHTS, "attributes": {"pin": PINS}}
    given |= {"candidates": SITES, "site_attributes": SITE_COLUMNS}
    settings = {"constraints": case.rules, "allow_empty": case.allow_empty, "fixed_centers": list(case.fixed)}
    model = eq.FairKMedoids(case.k, objective="means", algorithm="guaranteed", random_state=0, **settings).fit(
        X, **given
    )
    optimum = case.best(True)[0]
    assert model.assignment_.objective <= model.guarantee_ * optimum * (1 + 1e-9)
    assert LOOSE.get(name, 0.95) * optimum <= eq.lower_bound(model, X, **given) <= optimum


ROUGH = [Method.CENTERS_ON_ROWS, Method.CENTERS_ANYWHERE, Method.PRICES_ON_CELLS, Method.PRICES_ON_CELL_MEANS]
HARDEST = ["left out with pairs", "worst group and sizes", "closing"]


@pytest.mark.parametrize("name", ANYWHERE if os.environ.get("EQUICLUST_LONG_TESTS") else HARDEST)
@pytest.mark.parametrize("method", ROUGH)
def test_the_methods_for_large_data(monkeypatch, method, name):
    tiny = BoundParameters(MethodLimits(cells=6, cells_at_sites=6), guiding=Guiding(sample_rows=6, fewest_rows=0))
    if name != "left out of the worst group":
        # Rows that are left out cost so little that the distortion of the cells' means takes all.
        least = 0 if ALL[name].leaves_out and method is Method.PRICES_ON_CELL_MEANS else 0.05
        assert ALL[name].proved(monkeypatch, method, tiny) >= least


@pytest.mark.parametrize("name", ["some left out", "worst group", "pairs and sizes"])
def test_the_whole_plan_on_many_features(monkeypatch, name):
    rows = np.column_stack([X, np.random.default_rng(0).normal(0, 0.3, (7, 10))])
    assert replace(ALL[name], rows=rows).proved(monkeypatch, None) > 0.5
