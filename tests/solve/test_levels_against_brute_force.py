"""Random mixes of hard and soft rules, rows left out and sites on six rows, against every labelling.

The oracle scores labels by the rules' definitions, and never calls the audit.
"""

import itertools
import os
import warnings

import numpy as np
import pytest
from scipy.spatial.distance import cdist

import equiclust as eq

SEEDS = range(1000 if os.environ.get("EQUICLUST_LONG_TESTS") else 30)
N, K = 6, 3
LABELLINGS = np.array(list(itertools.product(range(-1, K), repeat=N)))
MEMBERS = LABELLINGS[:, :, None] == np.arange(K)
USED = MEMBERS.any(axis=1)


def extra_pieces(edges):
    reach = np.eye(N, dtype=bool) | np.zeros((len(LABELLINGS), N, N), bool)
    for first, second in edges:
        reach[:, first, second] = reach[:, second, first] = LABELLINGS[:, first] == LABELLINGS[:, second]
    for _ in range(3):
        reach = reach @ reach
    leaders = (reach.argmax(axis=2) == np.arange(N)) & (LABELLINGS >= 0)
    return leaders.sum(axis=1) - USED.sum(axis=1)


class Request:
    """`broken`, `left_out`, `breach` and `prices` have an entry for every labelling."""

    def __init__(self, seed):
        rng = self.rng = np.random.default_rng(seed)
        self.X, self.allow_empty, self.rules = rng.normal(size=(N, 2)), bool(rng.random() < 0.4), []
        self.broken = np.zeros(len(LABELLINGS), bool) if self.allow_empty else ~USED.all(axis=1)
        self.left_out, self.breach, self.prices = np.zeros((3, len(LABELLINGS)))
        self.attributes = {
            "kg": rng.integers(1, 9, N),
            "old": np.where(rng.random(N) < 0.5, rng.integers(K, size=N), np.nan),
        }
        options = self._options()
        for at in rng.choice(len(options), rng.integers(1, 4), replace=False):
            self._add(*options[at])
        self._leave_out()

    def _outside(self, values, low, high):
        sums = np.einsum("lnk,n->lk", MEMBERS, values)
        return ((np.maximum(low - sums, 0) + np.maximum(sums - high, 0)) * (USED | (not self.allow_empty))).sum(axis=1)

    def _options(self):
        """Rules, each with its breach and the amount of that which counts as one row."""
        pairs, L = self.rng.permutation(list(itertools.combinations(range(N), 2))), LABELLINGS
        kg, old, same = self.attributes["kg"], self.attributes["old"], L[:, pairs[:, 0]] == L[:, pairs[:, 1]]
        cap, friends = int(kg.sum() / K + self.rng.integers(-1, 4)), [(0, 1), (0, 2), (3, 4)]
        alone = (L[:, 0] >= 0) & (L[:, 0] != L[:, 1]) & (L[:, 0] != L[:, 2])
        return [
            (eq.Size(2, 3), self._outside(np.ones(N), 2, 3), 1),
            (eq.Total("kg", max=cap), self._outside(kg, 0, cap), kg.mean()),
            (eq.Total("kg", min=cap), self._outside(kg, cap, 99), kg.mean()),
            (eq.Together(pairs=pairs[:3]), (~same[:, :3]).sum(axis=1), 1),
            (eq.Apart(pairs[2:9]), (same[:, 2:9] & (L[:, pairs[2:9, 0]] >= 0)).sum(axis=1), 1),
            (eq.Pin("old"), (~np.isnan(old) & (old != L)).sum(axis=1), 1),
            (eq.WithOneOf(friends), 1 * alone + ((L[:, 3] >= 0) & (L[:, 3] != L[:, 4])), 1),
            (eq.Connected(pairs[-5:]), extra_pieces(pairs[-5:]), 1),
        ]

    def _add(self, rule, breach, one_row):
        kind, price = self.rng.integers(3), float(self.rng.uniform(0.1, 2))
        self.rules.append([rule, eq.Soft(rule, price), eq.Soft(rule)][kind])
        self.broken |= (breach > 0) & (kind == 0)
        self.prices += price * breach * (kind == 1)
        self.breach += breach / one_row * (kind == 2)

    def _leave_out(self):
        kind, count = self.rng.integers(6), (LABELLINGS < 0).sum(axis=1)
        self.rules += [[eq.LeaveOut(max=1)], [eq.LeaveOut(price=1.5)], [eq.LeaveOut()], [], [], []][kind]
        self.broken |= count > [1, N, N, 0, 0, 0][kind]
        self.prices += 1.5 * count * (kind == 1)
        self.left_out += count * (kind == 2)

    def scores(self, costs):
        """Labellings × levels, from the cost of each labelling."""
        return np.column_stack([self.broken, self.left_out, self.breach.round(9), costs + self.prices])

    def at(self, centers, power=2):
        return self.scores(np.einsum("lnk,nk->l", MEMBERS, cdist(self.X, centers) ** power))


def best(scores):
    return scores[np.lexsort(scores.T[::-1])[0]]


def score_of(scores, labels):
    return scores[np.ravel_multi_index(np.asarray(labels) + 1, (K + 1,) * N)]


@pytest.mark.parametrize("seed", SEEDS)
def test_assign_reaches_the_optimum_at_every_level_and_its_bound_is_true(seed):
    request = Request(seed)
    centers = request.rng.normal(0, 0.7, (K, 2))
    scores, options = request.at(centers), {"attributes": request.attributes, "allow_empty": request.allow_empty}
    if best(scores)[0]:
        with pytest.raises(eq.InfeasibleError):
            eq.assign(request.X, centers, request.rules, **options)
        return
    for exact in (False, True):
        with warnings.catch_warnings(action="ignore"):
            found = eq.assign(request.X, centers, request.rules, exact=exact, **options)
        assert score_of(scores, found.labels) == pytest.approx(best(scores), rel=1e-3 * (not exact) + 1e-6)
        assert found.objective == pytest.approx(score_of(scores, found.labels)[-1])
        assert found.lower_bound <= best(scores)[-1] * (1 + 1e-6)


@pytest.mark.parametrize("seed", SEEDS)
def test_k_means_reaches_the_optimum_at_every_level(seed):
    request = Request(seed)
    sums, counts = np.einsum("lnk,nd->lkd", MEMBERS, request.X), np.maximum(MEMBERS.sum(axis=1), 1)
    scores = request.scores(
        (LABELLINGS >= 0) @ (request.X**2).sum(axis=1) - ((sums**2).sum(axis=2) / counts).sum(axis=1)
    )
    model = eq.FairKMeans(K, constraints=request.rules, allow_empty=request.allow_empty, random_state=0)
    if best(scores)[0]:
        with pytest.raises(eq.InfeasibleError):
            model.set_params(effort=0.1).fit(request.X, attributes=request.attributes)
        return
    model.fit(request.X, attributes=request.attributes)
    assert score_of(scores, model.labels_) == pytest.approx(best(scores), abs=1e-9)
    assert model.assignment_.lower_bound <= best(request.at(model.cluster_centers_))[-1] * (1 + 1e-6) + 1e-12


@pytest.mark.parametrize("seed", SEEDS[: len(SEEDS) // 2])
def test_sites_with_their_own_costs_and_capacities(seed):
    request, rng = Request(seed), np.random.default_rng([seed, 1])
    sites, room, rent = rng.normal(size=(4, 2)), rng.integers(2, 5, 4), rng.uniform(0, 2, 4)
    options = []
    for chosen in map(list, itertools.permutations(range(4), K)):
        scores = request.at(sites[chosen], power=1)
        scores[:, 0] += (MEMBERS.sum(axis=1) > room[chosen]).any(axis=1)
        scores[:, -1] += USED @ rent[chosen]
        options.append(best(scores))
    if (optimum := best(np.array(options)))[0]:
        return
    rules = [*request.rules, eq.Size(max="room"), eq.OpeningCost("rent")]
    model = eq.FairKMedoids(K, constraints=rules, allow_empty=request.allow_empty, random_state=0)
    model.fit(request.X, candidates=sites, attributes=request.attributes, site_attributes={"room": room, "rent": rent})
    assert (np.bincount(model.labels_ + 1, minlength=K + 1)[1:] <= room[model.medoid_indices_]).all()
    found = [*score_of(request.scores(0.0), model.labels_)[:-1], model.assignment_.objective]
    assert found == pytest.approx(optimum, rel=1e-5)
