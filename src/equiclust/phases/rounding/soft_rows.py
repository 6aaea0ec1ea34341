"""What soft rules cost when counts are whole numbers, and how that depends on a cluster's size."""

from dataclasses import replace

import numpy as np

from equiclust.constraints.rules import LEAST, MOST, Rules
from equiclust.phases.dual.prices import Prices

# A bound within this fraction of a whole number counts as whole, since a share times a size is seldom exact in floats.
_NEARLY_WHOLE = 1e-13


def _snapped(bounds: np.ndarray) -> np.ndarray:
    return np.where(np.isclose(bounds, np.rint(bounds), _NEARLY_WHOLE, _NEARLY_WHOLE), np.rint(bounds), bounds)


def pinned(rules: Rules, prices: Prices, sizes: np.ndarray) -> tuple[Rules, Prices]:
    """`Rules.pinned` with the soft shares as bounds on counts too, and the same prices under those rules."""
    multipliers, rules = rules.pinned_multipliers(prices.multipliers), rules.pinned(sizes)
    if rules.has_soft:
        per_size = np.where(rules.hard | rules.on_size, 0.0, rules.per_size)
        on_size = multipliers[MOST] - multipliers[LEAST] + per_size @ multipliers
        multipliers[MOST], multipliers[LEAST] = np.maximum(on_size, 0), np.maximum(-on_size, 0)
        rules = replace(rules, per_size=rules.per_size - per_size, bounds=rules.bounds - np.outer(per_size, sizes))
    return in_whole_steps(rules, Prices.of(rules, multipliers, prices.smoothing))


def in_whole_steps(rules: Rules, prices: Prices) -> tuple[Rules, Prices]:
    """Rules that charge the same for whole counts, with whole bounds on the soft rows that take only whole values.

    A bound of 7.25 becomes one of 7 at three quarters of the price, and one of 8 at a quarter. Divided rows then gain
    nothing by stopping at 7.25, and rules on single classes form a flow problem.
    """
    if not rules.has_soft or not rules.whole:
        return rules, prices
    terms, n_rows = rules.terms, len(rules.bounds)
    uneven = (terms.data % 1 != 0) | (terms.indices >= rules.n_classes)
    whole = np.bincount(np.repeat(np.arange(n_rows), np.diff(terms.indptr)), uneven, n_rows) == 0
    rounded = (whole & ~rules.hard & (rules.per_size % 1 == 0))[:, None] & np.isfinite(rules.bounds)
    given = _snapped(np.where(rounded, rules.bounds, 0.0))
    above = given - np.floor(given)
    split = np.flatnonzero(above.any(axis=1))
    floors = np.where(rounded, np.floor(given), rules.bounds)
    factors = np.ones(above.shape) if rules.price_factors is None else rules.price_factors
    stepped = replace(
        rules.of_rows(np.r_[np.arange(n_rows), split]),
        bounds=np.vstack([floors, floors[split] + 1]),
        price_factors=np.vstack([factors * (1 - above), (factors * above)[split]]),
    )
    first = np.minimum(prices.multipliers, stepped.caps[:n_rows])
    return stepped, Prices.of(stepped, np.vstack([first, (prices.multipliers - first)[split]]), prices.smoothing)


def with_hardened_sizes(rules: Rules, multipliers: np.ndarray) -> Rules:
    """Hard bounds that keep each size on the side of its soft bounds on which the relaxation has it.

    A soft rule is exceeded only where its multiplier is at the cap.
    """
    least, most = rules.least, rules.most
    for row in np.flatnonzero(rules.on_size & ~rules.hard & (rules.per_size != 0) & (rules.price > 0)):
        bound = _snapped(rules.bounds[row] / rules.per_size[row])
        below = (multipliers[row] < rules.caps[row]) == (rules.per_size[row] > 0)
        most = np.where(below, np.minimum(most, np.floor(bound)), most)
        least = np.where(below, least, np.maximum(least, np.ceil(bound)))
    room = (least <= most).all() and least.sum() <= rules.total <= most.sum()
    return rules.with_sizes(least, most) if room and rules.has_soft else rules


class SoftShareLoss:
    """What whole counts add to the objective under soft shares, for each size that a cluster could have.

    Beside what the multipliers charge, a row costs cap × max(excess, 0) − multiplier × excess. That is 0 at the relaxed
    count, and each group is taken to get the whole count for which its rows' sum is least.
    """

    def __init__(self, rules: Rules, multipliers: np.ndarray) -> None:
        terms, by_group = rules.terms, dict[bytes, list[int]]()
        self._sign = np.zeros(len(rules.bounds))
        for row in np.flatnonzero(~rules.hard & ~rules.on_size & (rules.price > 0)):
            entries = slice(terms.indptr[row], terms.indptr[row + 1])
            lines, factors = terms.indices[entries], terms.data[entries]
            if lines.max() < rules.n_classes and abs(factors[0]) == 1 and (factors == factors[0]).all():
                self._sign[row] = factors[0]
                by_group.setdefault(np.sort(lines).tobytes(), []).append(int(row))
        self._groups = [np.array(rows) for rows in by_group.values() if rules.per_size[rows].any()]
        self._rules, self._multipliers = rules, multipliers

    def __bool__(self) -> bool:
        return bool(self._groups)

    def __call__(self, cluster: int, sizes: np.ndarray) -> np.ndarray:
        rules, loss = self._rules, np.zeros(len(sizes))
        for of_group in self._groups:
            rows = of_group[np.isfinite(rules.bounds[of_group, cluster])]
            sign = self._sign[rows, None]
            limits = _snapped(sign * (rules.bounds[rows, cluster, None] - np.outer(rules.per_size[rows], sizes)))
            counts = np.clip(np.vstack([np.floor(limits), np.ceil(limits), np.zeros(len(sizes))]), 0, sizes)
            excess = sign * (counts[:, None] - limits)
            paid = rules.caps[rows, cluster] @ np.maximum(excess, 0) - self._multipliers[rows, cluster] @ excess
            loss += paid.min(axis=0)
        return loss
