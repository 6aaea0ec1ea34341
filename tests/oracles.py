"""Independent answers to compare with: the definitions of the constraints, brute force, and the textbook program.

Nothing here uses equiclust beyond reading a constraint's arguments. Groups are a dict of columns, or None.
"""

import itertools
from fractions import Fraction

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp

import equiclust as eq


def fraction(number):
    return Fraction(number).limit_denominator(10**9)


def inequalities(constraints, groups, weights, k):
    """Yield (coefficient of each row, bound of each cluster): Σ coefficients over a cluster's rows ≤ its bound."""
    w = np.array([fraction(weight) for weight in weights])
    columns = {
        name: {value: (np.asarray(values) == value).astype(int) for value in sorted(set(np.asarray(values).tolist()))}
        for name, values in (groups or {}).items()
    }
    masks = {value: mask for column in columns.values() for value, mask in column.items()}

    def between(coefficients, low, high):
        for sign, bound in ((-1, low), (1, high)):
            if bound is not None:
                yield sign * coefficients, [sign * fraction(b) for b in np.broadcast_to(bound, k).tolist()]

    def share(mask, low, high):
        yield from between(w * (mask - fraction(low)), 0, None)
        yield from between(w * (mask - fraction(high)), None, 0)

    for rule in constraints if isinstance(constraints, list) else [constraints]:
        named = getattr(rule, "columns", None)
        chosen = [column for name, column in columns.items() if named in (None, name)]
        if isinstance(rule, eq.Size):
            yield from between(w, rule.min, rule.max)
        elif isinstance(rule, eq.Proportional):
            for name, column in columns.items():
                tolerance = rule.tolerance if np.isscalar(rule.tolerance) else rule.tolerance.get(name)
                for mask in column.values() if tolerance is not None else ():
                    overall, keep = (w @ mask) / w.sum(), 1 - fraction(tolerance)
                    yield from between(w * (mask - overall * keep), 0, None)
                    yield from between(w * (mask - overall / keep), None, 0)
        elif isinstance(rule, eq.Shares):
            for value, mask in masks.items():
                yield from share(mask, (rule.lower or {}).get(value, 0), (rule.upper or {}).get(value, 1))
        elif isinstance(rule, eq.Balance):
            for a, b in (pair for column in chosen for pair in itertools.permutations(column.values(), 2)):
                yield from between(w * (a - fraction(rule.ratio) * b), 0, None)
        elif isinstance(rule, eq.Diversity):
            for mask in (mask for column in chosen for mask in column.values()):
                yield from share(mask, 0, 1 / rule.l)
        elif isinstance(rule, eq.Chromatic):
            for mask in (mask for column in chosen for mask in column.values()):
                yield from between(mask.astype(object), None, 1)
        elif isinstance(rule, eq.Counts):
            for mask, counts in zip(masks.values(), np.array(rule.matrix).T, strict=True):
                yield from between(w * mask, counts, counts)
        else:
            combined = sum(fraction(c) * masks[value] for value, c in rule.coefficients.items()) + fraction(rule.size)
            yield from between(w * combined, rule.lower, rule.upper)


def valid(labels, constraints, groups, k, weights=None, allow_empty=False):
    """Whether labels meet the constraints, in exact arithmetic."""
    labels = np.asarray(labels)
    weights = np.ones(len(labels)) if weights is None else np.asarray(weights, float)
    used = [j for j in range(k) if weights[labels == j].any()]
    if not np.isin(labels, range(k)).all() or (len(used) < k and not allow_empty):
        return False
    rows = inequalities(constraints, groups, weights.tolist(), k)
    return all(coefficients[labels == j].sum() <= bounds[j] for coefficients, bounds in rows for j in used)


def best_assignment(costs, constraints, groups, weights=None, allow_empty=False, split=False):
    """The least cost for rows × centres costs, by one whole variable for each pair; infinite if there is none."""
    n, k = costs.shape
    weights = np.ones(n) if weights is None else np.asarray(weights, float)
    copies, each = (weights, np.ones(n)) if split else (np.ones(n), weights)
    eye, occupied = sparse.eye(k), sparse.kron((weights > 0)[None] * 1.0, sparse.eye(k))
    rows = [
        LinearConstraint(
            sparse.hstack([sparse.kron(sparse.eye(n), np.ones((1, k))), np.zeros((n, k))]), copies, copies
        ),
        LinearConstraint(sparse.hstack([occupied, -eye]), lb=0),
        LinearConstraint(sparse.hstack([occupied, -copies.sum() * eye]), ub=0),
    ]
    for coefficients, bounds in inequalities(constraints, groups, weights.tolist(), k):
        left = sparse.kron((coefficients.astype(float) / np.maximum(copies, 1))[None], eye)
        rows.append(LinearConstraint(sparse.hstack([left, -sparse.diags(np.array(bounds, float))]), ub=1e-9))
    limits = Bounds(np.r_[np.zeros(n * k), np.full(k, 1 - allow_empty)], np.r_[np.repeat(copies, k), np.ones(k)])
    objective = np.r_[(costs * each[:, None]).ravel(), np.zeros(k)]
    found = milp(objective, constraints=rows, integrality=1, bounds=limits, options={"mip_rel_gap": 0})
    return found.fun if found.status == 0 else np.inf


def valid_labelings(n, constraints, groups, k, weights=None, allow_empty=False):
    """Every valid labelling of a few rows, one a row."""
    weights = np.ones(n) if weights is None else np.asarray(weights, float)
    labelings = np.indices((k,) * n).reshape(n, -1).T
    inside = labelings[:, None, :] == np.arange(k)[:, None]
    used = inside @ weights > 0
    kept = np.ones(len(labelings), bool) if allow_empty else used.all(axis=1)
    for coefficients, bounds in inequalities(constraints, groups, weights.tolist(), k):
        kept &= ((inside @ coefficients.astype(float) <= np.array(bounds, float) + 1e-9) | ~used).all(axis=1)
    return labelings[kept]


def best_partition(cost_of, n, constraints, groups, k, weights=None, allow_empty=False):
    """The least total of `cost_of(rows of a cluster)` over every valid labelling."""
    labelings = valid_labelings(n, constraints, groups, k, weights, allow_empty)
    subsets = (labelings[:, None, :] == np.arange(k)[:, None]) @ (1 << np.arange(n))
    costs = np.zeros(2**n)
    for subset in np.setdiff1d(subsets, 0):
        costs[subset] = cost_of(np.flatnonzero(subset >> np.arange(n) & 1))
    return costs[subsets].sum(axis=1).min(initial=np.inf)


def sse(X, labels, weights=None):
    """The k-means cost of labels."""
    weights = np.ones(len(X)) if weights is None else np.asarray(weights, float)
    parts = [(X[labels == j], weights[labels == j]) for j in np.unique(labels[weights > 0])]
    return sum(w @ ((x - np.average(x, axis=0, weights=w)) ** 2).sum(axis=1) for x, w in parts)


def people(n, seed=0, d=2):
    """Synthetic rows, with two columns of groups that depend on where a row lies."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, d))

    def banded(score, shares, names):
        return np.array(names)[np.searchsorted(np.cumsum(shares) * n, score.argsort().argsort() + 0.5)]

    sex = banded(X[:, 0] + rng.normal(size=n), [0.5, 0.5], ["F", "M"])
    return X, {"sex": sex, "race": banded(X[:, -1] + rng.normal(size=n), [0.4, 0.35, 0.25], ["a", "b", "c"])}


def cases(n, k, groups, total=None):
    """By name, constraints of every kind for `people`, each with its groups. `total` is the rows' weight."""
    size = (total or n) / k
    sex, race = {"sex": groups["sex"]}, {"race": groups["race"]}
    colours = {"colour": np.random.default_rng(n).permutation(n) // k}
    dealt = np.bincount((np.arange(n) % k) * 2 + (np.sort(groups["sex"]) == "M"), minlength=2 * k).reshape(k, 2)
    return {
        "none": ([], None),
        "size": (eq.Size(int(0.8 * size), int(1.2 * size) + 1), None),
        "sizes by cluster": (eq.Size([int(1.3 * size)] + [1] * (k - 1), [2 * size] + [size + 1] * (k - 1)), None),
        "proportional": (eq.Proportional(0.3), sex),
        "overlapping": (eq.Proportional(0.4), groups),
        "by column": (eq.Proportional({"sex": 0.2, "race": 0.5}), groups),
        "shares": (eq.Shares(lower={"F": 0.4}, upper={"a": 0.6}), groups),
        "balance": (eq.Balance(2 / 3), sex),
        "balance of three": (eq.Balance(1 / 3), race),
        "diversity": (eq.Diversity(2), race),
        "chromatic": (eq.Chromatic(), colours),
        "chromatic and fair": ([eq.Chromatic(columns="colour"), eq.Proportional({"sex": 0.4})], colours | sex),
        "counts": (eq.Counts(dealt), sex),
        "linear": (eq.Linear({"F": 2, "a": -1}, lower=1, size=-0.25), groups),
        "fair and sized": ([eq.Proportional(0.3), eq.Size(min=int(0.7 * size))], sex),
    }


KINDS = list(cases(12, 2, people(12)[1]))
