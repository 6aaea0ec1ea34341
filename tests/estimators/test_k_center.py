"""`objective="center"` and `CenterCounts`, against all centres and labels for a few synthetic rows."""

import itertools
import os
import warnings

import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

import equiclust as eq
from equiclust.phases.presolve import radii

SEEDS = range(150 if os.environ.get("EQUICLUST_LONG_TESTS") else 12)
N = 7


class Drawn:
    """A random request. `valid` marks the labellings that keep its rules, where the label k leaves a row out."""

    def __init__(self, seed, quotas):
        rng = np.random.default_rng(seed)
        self.k = k = int(rng.integers(2, 4))
        self.X, self.sites = rng.integers(0, 12, (N, 2)), rng.integers(0, 12, (6, 2)) if seed % 3 == 0 else None
        self.table = cdist(self.X, self.X if self.sites is None else self.sites)
        self.kinds = rng.permutation(len(self.table.T)) % 2
        self.groups, self.weights = np.arange(N) % 2, rng.integers(1, 3, N) if seed % 5 == 0 else np.ones(N, int)
        spare = int(rng.random() < 0.25)
        self.labels = z = np.array(list(itertools.product(range(k + spare), repeat=N)))
        inside = z[:, :, None] == np.arange(k)
        sizes, most = np.einsum("lik,i->lk", inside, self.weights), -(-int(self.weights.sum()) // k)
        choices = [
            (eq.Size(max=most), (sizes <= most).all(axis=1)),
            (eq.Size(min=2), (sizes >= 2).all(axis=1)),
            (eq.Together(pairs=[(0, 1)]), z[:, 0] == z[:, 1]),
            (eq.Apart([(2, 3)]), (z[:, 2] != z[:, 3]) | (z[:, 2] == k)),
        ]
        chosen = [choice for choice in choices if rng.random() < 0.3]
        self.rules = [rule for rule, _ in chosen] + [eq.LeaveOut(max=1)] * spare
        kept = [(sizes > 0).all(axis=1), (z == k) @ self.weights <= 1, *(mask for _, mask in chosen)]
        self.valid, self.free = np.logical_and.reduce(kept), not self.rules
        self.least, self.most = (int(rng.integers(0, k + 1)), int(rng.integers(1, k + 1))) if quotas else (0, k)
        if quotas:
            self.rules.append(eq.CenterCounts("kind", min={1: self.least}, max={0: self.most}))

    def allows(self, centers):
        ones = self.kinds[list(centers)].sum()
        return ones >= self.least and self.k - ones <= self.most

    def best_at(self, centers):
        """The least radius with the least cost within it, and the least cost of all."""
        own = np.c_[self.table[:, list(centers)], np.zeros(N)][np.arange(N), self.labels[self.valid]]
        radius, cost = own.max(axis=1).round(9), own @ self.weights
        return min(zip(radius, cost, strict=True), default=(np.inf, np.inf)), cost.min(initial=np.inf)

    def all_centers(self):
        return [
            self.best_at(each) for each in itertools.combinations(range(len(self.kinds)), self.k) if self.allows(each)
        ]

    def fitted(self, objective):
        model = eq.FairKMedoids(self.k, objective=objective, constraints=self.rules, random_state=0)
        model.fit(self.X, candidates=self.sites, site_attributes={"kind": self.kinds}, sample_weight=self.weights)
        assert self.allows(model.medoid_indices_)
        assert self.valid[(self.labels == np.where(model.labels_ < 0, self.k, model.labels_)).all(axis=1)].all()
        return model


@pytest.mark.parametrize("seed", SEEDS)
def test_the_least_radius_is_found_and_its_bound_is_true(seed):
    request = Drawn(seed, quotas=seed % 2)
    radius, cost = min(by_radius for by_radius, _ in request.all_centers())
    if radius == np.inf:
        with pytest.raises(eq.InfeasibleError):
            request.fitted("center")
        return
    result = request.fitted("center").assignment_
    assert (result.objective, result.cost) == pytest.approx((radius, cost))
    assert result.lower_bound <= radius + 1e-9
    if request.free:
        assert result.lower_bound >= radius / 2


@pytest.mark.parametrize("seed", SEEDS)
def test_quotas_among_the_centres_leave_the_least_sum(seed):
    request = Drawn(seed, quotas=True)
    cost = min(cost for _, cost in request.all_centers())
    if cost < np.inf:
        result = request.fitted("median").assignment_
        assert result.cost == pytest.approx(cost) and result.lower_bound <= cost


@pytest.mark.parametrize("seed", SEEDS)
def test_assign_finds_and_proves_the_least_radius(seed):
    request = Drawn(seed, quotas=False)
    radius, cost = request.best_at(range(request.k))[0]
    if radius < np.inf:
        centers = (request.X if request.sites is None else request.sites)[: request.k]
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            result = eq.assign(
                request.X, centers, request.rules, sample_weight=request.weights, objective="center",
                allow_empty=False, exact=True,
            )  # fmt: skip
        assert (result.objective, result.cost, result.lower_bound) == pytest.approx((radius, cost, radius))


def test_a_large_bottleneck_assignment_is_proved_by_the_engine():
    X = np.random.default_rng(0).normal(size=(400, 2))
    result = eq.assign(X, X[:5], eq.Size(max=80), objective="center")
    seats = np.repeat(cdist(X, X[:5]), 80, axis=1)
    tighter = seats >= result.objective * (1 - 1e-9)
    assert tighter[linear_sum_assignment(tighter)].any() and result.optimal
    within = np.where(seats <= result.objective * (1 + 1e-9), seats, 1e6)
    assert result.cost == pytest.approx(within[linear_sum_assignment(within)].sum(), rel=2e-3)


@pytest.mark.parametrize("quotas", [False, True])
def test_the_cover_and_its_bound_meet_at_the_optimum(quotas):
    rng = np.random.default_rng(1)
    X, sites, kinds = rng.random((350, 2)), rng.random((22, 2)), np.arange(22) < 6
    table, rules = cdist(sites, X), [eq.CenterCounts("kind", min={True: 3})] * quotas
    choices = [[0, *rest] for rest in itertools.combinations(range(1, 22), 3) if kinds[list(rest)].sum() >= 2 * quotas]
    radius = min(table[each].min(axis=0).max() for each in choices)
    model = eq.FairKMedoids(4, objective="center", constraints=rules, fixed_centers=[0], effort=0.1, random_state=0)
    given = {"candidates": sites, "site_attributes": {"kind": kinds}}
    result = model.fit(X, **given).assignment_
    assert model.medoid_indices_[0] == 0 and result.objective == pytest.approx(radius)
    assert 0.95 * radius <= result.lower_bound <= radius
    assert quotas or 0.95 * radius <= eq.lower_bound(model, X, **given) <= radius


def test_rows_too_many_for_a_table_come_near_the_optimum(monkeypatch):
    monkeypatch.setattr(radii, "_TABLE_CELLS", 2**14)
    X = np.arange(1005.0)[:, None]
    result = eq.FairKMedoids(5, objective="center", effort=0.1, random_state=0).fit(X).assignment_
    assert 50 <= result.lower_bound <= 100 <= result.objective <= 101


LINE = np.array([0, 1, 2, 3, 4, 10, 30, 31, 32.0])[:, None]


def test_the_levels_before_the_cost_come_before_the_radius():
    def fitted(*rules, k=2):
        return eq.FairKMedoids(k, objective="center", constraints=rules, random_state=0).fit(LINE)

    wished = fitted(eq.Soft(eq.Apart([(6, 7), (7, 8), (6, 8)]))).assignment_
    assert (wished.breaches, wished.objective) == ((1,), 20)
    short = fitted(eq.Size(max=4), eq.LeaveOut())
    assert np.count_nonzero(short.labels_ < 0) == 1 and short.assignment_.objective == 20
    chosen = fitted(eq.Radius(6), k="auto")
    assert (chosen.n_clusters_, chosen.assignment_.objective, chosen.progress_[-1][1]) == (2, 6, 6)


def test_a_saved_model_assigns_by_the_radius_and_weights_do_not_scale_it(tmp_path):
    model = eq.FairKMedoids(2, objective="center", random_state=0).fit(LINE, sample_weight=np.full(9, 0.5))
    assert (model.assignment_.objective, model.inertia_, model.assignment_.optimal) == (6, 9, True)
    model.save(tmp_path / "hubs")
    assert eq.load(tmp_path / "hubs").assign(LINE[:5]).objective == 27


@pytest.mark.parametrize(
    ("arguments", "X", "radius"),
    [
        ({"n_clusters": 1}, LINE, 22),
        ({"n_clusters": 9}, LINE, 0),
        ({"n_clusters": 3}, np.ones((6, 2)), 0),
        ({"constraints": eq.Size(tolerance=0)}, np.empty((6, 0)), 0),
        ({"metric": lambda a, b: abs(len(a) - len(b))}, ["a", "bb", "ccc", "dddddddd"], 1),
        ({"metric": "precomputed"}, np.where(cdist(LINE, LINE) > 8, np.inf, cdist(LINE, LINE)), 6),
        ({"fixed_centers": [0, 8]}, LINE, 10),
        ({"n_clusters": 3, "allow_empty": True, "constraints": eq.Size(min=5)}, LINE, 22),
    ],
)
def test_odd_requests_get_their_least_radius(arguments, X, radius):
    result = eq.FairKMedoids(**{"n_clusters": 2} | arguments, objective="center", random_state=0).fit(X).assignment_
    assert result.lower_bound <= result.objective == radius


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda model: model.set_params(constraints=eq.OpeningCost(1)).fit(LINE), "adds a price"),
        (lambda model: model.set_params(constraints=eq.Soft(eq.Size(max=5), 1)).fit(LINE), "adds a price"),
        (lambda model: model.set_params(constraints=eq.LeaveOut(price=1)).fit(LINE), "adds a price"),
        (lambda model: model.set_params(constraints=eq.WorstGroup()).fit(LINE, sensitive_features=LINE > 3), "worst"),
        (lambda model: model.set_params(algorithm="guaranteed").fit(LINE), "leave it out"),
        (lambda model: model.partial_fit(LINE), "needs every row"),
        (lambda model: model.fit(eq.build_coreset(LINE, 2, objective="median")), "needs every row"),
        (lambda _: eq.build_coreset(LINE, 2, objective="center"), "needs every row"),
        (lambda _: eq.assign(LINE, LINE[:2], objective="center", split=True), "whole and in memory"),
    ],
)
def test_what_a_radius_cannot_go_with_is_refused(call, words):
    with pytest.raises(ValueError, match=words):
        call(eq.FairKMedoids(2, objective="center"))
