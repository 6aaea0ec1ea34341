"""Cluster sizes that whole rows can meet.

A size is admissible if whole numbers fit every group's share interval at it. Once sizes are fixed, shares are plain
bounds on counts and what remains is nearly a flow, so sizes are chosen first.
"""

from collections.abc import Callable, Iterator

import numpy as np

from equiclust.constraints.rules import NO_GROUP, Rules

# Groups × sizes looked at in one go, and in all for one cluster.
_BATCH, _SCAN = 2**18, 2**26


class Admissibility:
    """Tests sizes against the bands of every slot that has a share rule."""

    def __init__(self, rules: Rules) -> None:
        self._rules = rules
        slots = np.unique(rules.slot[rules.group[rules.shares]])
        bands = np.flatnonzero(rules.group != NO_GROUP)
        self._rows = bands[np.isin(rules.slot[rules.group[bands]], slots)]
        self._slots = (rules.slot == slots[:, None]).astype(float)
        self.group_totals = (rules.members @ rules.totals)[:, None]
        self.bounds = rules.bounds[self._rows]

    def test(self, sizes: np.ndarray, bounds: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For a cluster with these bounds: which sizes are admissible, and each group's interval at each."""
        low, high = self._rules.intervals(self._rows, self._rules.band_limits(self._rows, sizes, bounds[:, None]))
        fits = (low <= high).all(axis=0) & (self._slots @ low <= sizes).all(axis=0)
        return fits & (self._slots @ high >= sizes).all(axis=0), low, high

    def outward(self, middle: float, least: float, most: float) -> Iterator[np.ndarray]:
        """Whole sizes from `least` to `most` in growing batches, those nearest to `middle` first."""
        start = min(max(round(middle), least), most)
        done, step, groups = 0, 8, len(self.group_totals)
        while least <= most and done <= max(start - least, most - start) and done * groups < _SCAN:
            sizes = np.r_[start + np.arange(done, done + step), start - np.arange(max(done, 1), done + step)]
            sizes = sizes[(least <= sizes) & (sizes <= most)]
            yield sizes[np.argsort(np.abs(sizes - middle), kind="stable")].astype(float)
            done, step = done + step, min(4 * step, max(_BATCH // groups, 8))


def with_admissible_floor(rules: Rules) -> Rules:
    """The rules for clusters that are all used: none is smaller than its least admissible size.

    That size can be in the hundreds when a group is rare, and the search for centres must know.
    """
    least, most = np.maximum(rules.least, 1), rules.most
    if rules.whole and rules.shares.any():
        admissible = Admissibility(rules)
        for cluster in range(1 if rules.symmetric else rules.n_clusters):
            for sizes in admissible.outward(least[cluster], least[cluster], most[cluster]):
                fits = admissible.test(sizes, admissible.bounds[:, cluster])[0]
                least[cluster] = sizes[fits][0] if fits.any() else sizes[-1] + 1
                if fits.any():
                    break
        least = np.full_like(least, least[0]) if rules.symmetric else least
    return rules.with_sizes(least, rules.bounds[0])


def spread_within(target: np.ndarray, least: np.ndarray, most: np.ndarray, total: float) -> np.ndarray:
    """Sizes near the target that keep their bounds and add up to the total."""
    sizes = np.clip(target, least, most)
    missing = total - sizes.sum()
    room = most - sizes if missing > 0 else sizes - least
    return sizes + missing * room / max(room.sum(), abs(missing), 1e-300)


# Given a cluster and some sizes that it may take, nearest first: the position of the one to take, or None for none;
# and the sizes that all clusters would then like.
Judge = Callable[[int, np.ndarray], tuple[int | None, np.ndarray]]


def choose_sizes(rules: Rules, target: np.ndarray, judge: Judge | None = None) -> np.ndarray | None:
    """Admissible sizes near the target, smallest cluster first, keeping what remains coverable. None if that fails.

    With no judge, each cluster takes the nearest.
    """
    admissible, least, most = Admissibility(rules), rules.least, rules.most
    order = np.argsort(target, kind="stable")
    target, chosen = target.copy(), np.zeros(len(target))
    remaining, low_used, high_used = rules.total, 0.0, 0.0
    for done, cluster in enumerate(order[:-1], 1):
        rest, wanted = order[done:], target[cluster]
        floor = max(least[cluster], remaining - most[rest].sum())
        ceiling = min(most[cluster], remaining - least[rest].sum())
        bounds, rest_bounds = admissible.bounds[:, cluster], admissible.bounds[:, rest].sum(axis=1)
        options = np.zeros(0)
        for sizes in admissible.outward(wanted, floor, ceiling):
            fits, low, high = admissible.test(sizes, bounds)
            rest_fits, rest_low, rest_high = admissible.test(remaining - sizes, rest_bounds)
            fits &= rest_fits & (low_used + low + rest_low <= admissible.group_totals).all(axis=0)
            fits &= (high_used + high + rest_high >= admissible.group_totals).all(axis=0)
            options = np.r_[options, sizes[fits]]
            if len(options) and (
                judge is None or np.abs(sizes - wanted).max() > 2 * abs(options[0] - wanted) + min(wanted / 3, 150)
            ):
                break
        pick: int | None = 0
        if len(options) and judge is not None:
            pick, target = judge(cluster, options)
        if not len(options) or pick is None:
            return None
        chosen[cluster], remaining = options[pick], remaining - options[pick]
        _, low, high = admissible.test(chosen[[cluster]], bounds)
        low_used, high_used = low_used + low, high_used + high
        target[rest] *= remaining / max(target[rest].sum(), 1e-300)
    chosen[order[-1]] = remaining
    return chosen
