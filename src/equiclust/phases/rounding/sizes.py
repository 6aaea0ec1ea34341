"""Cluster sizes that whole rows can meet.

A size is admissible if whole numbers fit every group's share interval at it. Once sizes are fixed, shares are plain
bounds on counts and what remains is nearly a flow, so sizes are chosen first.
"""

from collections.abc import Callable, Iterator

import numpy as np

from equiclust.constraints.rules import MOST, NO_GROUP, Rules
from equiclust.phases.rounding.parameters import SizeParameters

# Sizes are tested in batches. The first has this many on each side, which as a rule include an admissible one.
_FIRST_BATCH = 8
# The most groups × sizes in one batch, which bounds the memory.
_BATCH_CELLS = 2**17
# A scan of this many groups × sizes takes about a second. If that could not cover every size, as with very large
# weights, the scan ends after one full batch.
_SCAN_CELLS = 2**25
# Stands in for a divisor of 0.
_TINY = 1e-300


class Admissibility:
    """Tests sizes against the bounds on the groups of every slot that has a share rule.

    A *slot* is a set of groups that partition the rows, such as those of one column.
    """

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

    def surplus(self, high: np.ndarray) -> np.ndarray:
        """For each column of greatest counts, the rows that would have no room, in the slot that has most of those."""
        return (self._slots @ np.maximum(self.group_totals - high, 0)).max(axis=0, initial=0)

    def outward(self, middle: float, least: float, most: float) -> Iterator[np.ndarray]:
        """Whole sizes from `least` to `most` in ever longer runs, those nearest to `middle` first."""
        start = min(max(round(middle), least), most)
        done, step, groups = 0, _FIRST_BATCH, len(self.group_totals)
        budget = _SCAN_CELLS if (most - least) * groups <= _SCAN_CELLS else _BATCH_CELLS
        while least <= most and done <= max(start - least, most - start) and done * groups <= budget:
            sizes = np.r_[start + np.arange(done, done + step), start - np.arange(max(done, 1), done + step)]
            sizes = sizes[(least <= sizes) & (sizes <= most)]
            yield sizes[np.argsort(np.abs(sizes - middle), kind="stable")].astype(float)
            done, step = done + step, min(4 * step, max(_BATCH_CELLS // groups, _FIRST_BATCH))

    def nearest(self, cluster: int, middle: float, least: float, most: float) -> float | None:
        """No admissible size from `least` to `most` is nearer to `middle` than this one. None if there is none.

        It is itself admissible, unless there were too many sizes to test.
        """
        tested, farthest = 0, None
        for sizes in self.outward(middle, least, most):
            fits = self.test(sizes, self.bounds[:, cluster])[0]
            if fits.any():
                return float(sizes[fits][0])
            tested, farthest = tested + len(sizes), float(sizes[-1])
        return None if tested > most - least else farthest


def rounded_bands(rules: Rules, cluster: int, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A cluster's share rules, and their bounds (rules × sizes) less the part that no whole count can use."""
    bands = np.flatnonzero(rules.shares & np.isfinite(rules.bounds[:, cluster]))
    limits = rules.band_limits(bands, sizes, rules.bounds[bands, cluster, None])
    return bands, np.abs(rules.factor[bands, None]) * limits + rules.per_size[bands, None] * sizes


def with_admissible_floor(rules: Rules, floor: float = 1.0) -> Rules:
    """The rules for clusters that are all used: none is smaller than `floor` or than its least admissible size.

    That size can be in the hundreds when a group is rare, and the search for centres must know.
    """
    least, most = np.maximum(rules.least, floor), rules.most
    if rules.whole and rules.shares.any():
        admissible = Admissibility(rules)
        for cluster in range(1 if rules.symmetric else rules.n_clusters):
            size = admissible.nearest(cluster, least[cluster], least[cluster], most[cluster])
            least[cluster] = max(least[cluster], most[cluster] + 1) if size is None else size
        least = np.full_like(least, least[0]) if rules.symmetric else least
    return rules.with_sizes(least, rules.bounds[MOST])


def spread_within(target: np.ndarray, least: np.ndarray, most: np.ndarray, total: float) -> np.ndarray:
    """Sizes near the target that keep their bounds and add up to the total."""
    sizes = np.clip(target, least, most)
    missing = total - sizes.sum()
    room = most - sizes if missing > 0 else sizes - least
    return sizes + missing * room / max(room.sum(), abs(missing), _TINY)


# Given a cluster and some sizes that it may take, nearest first: the position of the one to take, and the sizes that
# the relaxation then gives the clusters; or None if none will do.
Judge = Callable[[int, np.ndarray], tuple[int, np.ndarray] | None]
# Given a cluster, some sizes and its size in the relaxation: an estimate of what each adds to the objective.
Losses = Callable[[int, np.ndarray, float], np.ndarray]


class _Sizing:
    """Sizes chosen one cluster at a time, so that the clusters still to come can always take what is left."""

    def __init__(self, rules: Rules, parameters: SizeParameters) -> None:
        self._rules, self._admissible, self._parameters = rules, Admissibility(rules), parameters
        self.remaining = rules.total
        # Each group's least and greatest count in the clusters that have their sizes.
        self._low = self._high = np.zeros_like(self._admissible.group_totals)
        # A cluster with no rule on groups, as the outside one, can take any rows for which the others have no room.
        self.unruled, self._spare = np.isinf(rules.bounds[2:]).all(axis=0), 0.0

    def options(self, cluster: int, rest: np.ndarray, wanted: float, several: bool) -> np.ndarray:
        """Sizes that the cluster may take, nearest first. With `several`, those well beyond the nearest come too."""
        rules, admissible = self._rules, self._admissible
        floor = max(rules.least[cluster], self.remaining - rules.most[rest].sum())
        ceiling = min(rules.most[cluster], self.remaining - rules.least[rest].sum())
        rest_bounds, options = admissible.bounds[:, rest].sum(axis=1), np.zeros(0)
        for sizes in admissible.outward(wanted, floor, ceiling):
            fits, low, high = admissible.test(sizes, admissible.bounds[:, cluster])
            rest_fits, rest_low, rest_high = admissible.test(self.remaining - sizes, rest_bounds)
            fits &= rest_fits & (self._low + low + rest_low <= admissible.group_totals).all(axis=0)
            high, spare = (0 * high, self._spare + sizes) if self.unruled[cluster] else (high, self._spare)
            fits &= admissible.surplus(self._high + high + rest_high) <= spare
            options = np.r_[options, sizes[fits]]
            if not len(options):
                continue
            window = min(self._parameters.window_fraction * wanted, self._parameters.window_rows)
            if not several or np.abs(sizes - wanted).max() > 2 * abs(options[0] - wanted) + window:
                break
        return options

    def take(self, cluster: int, size: float) -> None:
        _, low, high = self._admissible.test(np.array([size]), self._admissible.bounds[:, cluster])
        if self.unruled[cluster]:
            high, self._spare = 0 * high, self._spare + size
        self._low, self._high, self.remaining = self._low + low, self._high + high, self.remaining - size


def choose_sizes(
    rules: Rules,
    target: np.ndarray,
    parameters: SizeParameters,
    judge: Judge | None = None,
    losses: Losses | None = None,
) -> np.ndarray | None:
    """Admissible sizes near the target, smallest cluster first; or None.

    Each cluster takes the size that the `judge` picks, or else that with the least of the `losses`, or the nearest.
    """
    # A cluster with no rule on groups comes first, since until then nothing limits what the rest can take.
    sizing = _Sizing(rules, parameters)
    order = np.lexsort((target, ~sizing.unruled))
    target, chosen = target.copy(), np.zeros(len(target))
    for done, cluster in enumerate(order[:-1], 1):
        rest = order[done:]
        options = sizing.options(cluster, rest, target[cluster], several=bool(judge or losses))
        if not len(options):
            return None
        pick = 0
        if losses is not None:
            # The last cluster takes what is left, so it is decided with the one before it.
            last = losses(rest[0], sizing.remaining - options, target[rest[0]]) if len(rest) == 1 else 0.0
            pick = int(np.argmin(losses(cluster, options, target[cluster]) + last))
        verdict = (pick, target) if judge is None else judge(cluster, options)
        if verdict is None:
            return None
        pick, target = verdict
        chosen[cluster] = options[pick]
        sizing.take(cluster, options[pick])
        target[rest] *= sizing.remaining / max(target[rest].sum(), _TINY)
    chosen[order[-1]] = sizing.remaining
    return chosen
