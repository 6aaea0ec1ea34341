"""Which bounds bind, and what relaxing each would save, as the multipliers estimate it."""

from dataclasses import dataclass

import numpy as np

from equiclust.constraints.limits import EVERYONE
from equiclust.constraints.rules import LEAST, MOST
from equiclust.model.request import Request
from equiclust.storage.pickling import Picklable
from equiclust.storage.values import storable

# `ShadowPrice.saving` is defined as the gain from relaxing a bound by this fraction of itself.
_RELAXATION = 0.01
# A result lists only this many bounds, those with the largest savings.
_MOST_LISTED = 20
# Smoothing leaves tiny prices on bounds that do not bind, so a saving below this fraction of the cost is taken for 0.
_LEAST_SAVING = 1e-7
# A least size binds only in clusters within this factor of it. In larger ones, its price is due to other rules.
_NEAR_LEAST_SIZE = 1.1


@storable
@dataclass(frozen=True)
class ShadowPrice(Picklable):
    """A bound that binds, from `Assignment.shadow_prices`.

    Attributes:
        constraint: the constraint that sets the bound, as text.
        measure: what is bounded, such as "size", "share" or "total".
        group: the group or the column that is measured, if there is one.
        side: "lower" or "upper".
        clusters: those in which it binds.
        saving: an estimate, and no proof, of how far the cost would fall if the bound were relaxed by 1% of itself in
            all clusters, with the same centres.

    Examples:
        >>> import equiclust as eq
        >>> found = eq.assign([[0], [1], [2], [9]], [[1], [9]], eq.Size(max=2)).shadow_prices[0]
        >>> found.measure, found.side, found.clusters
        ('size', 'upper', (0,))
    """

    constraint: str
    measure: str
    group: str
    side: str
    clusters: tuple[int, ...]
    saving: float


def _least_multipliers(request: Request, multipliers: np.ndarray) -> np.ndarray:
    """The smallest multipliers that steer the rows in the same way.

    Prices on both bounds of a size cancel, and a price that all clusters share changes no row's choice. That second
    part does matter where rows may be left out, since those escape it.
    """
    least, on_size = multipliers.copy(), multipliers[MOST] - multipliers[LEAST]
    least[MOST], least[LEAST] = np.maximum(on_size, 0), np.maximum(-on_size, 0)
    summed = [source.row for source in request.sources if source.per is None]
    if request.leave_out is None:
        least[summed] -= least[summed].min(axis=1, keepdims=True)
    return least


def shadow_prices(
    request: Request, multipliers: np.ndarray | None, group_counts: np.ndarray, sizes: np.ndarray, cost: float
) -> tuple[ShadowPrice, ...]:
    """The hard bounds that bind, with the largest saving first.

    `group_counts` (clusters × groups), `sizes` and `cost` are in the user's weights.
    """
    rules, census, unit = request.rules, request.census, float(request.census.unit)
    shapes = rules.bounds.shape, request.priced_rules.bounds.shape
    if multipliers is None or multipliers.shape not in shapes or not cost:
        return ()
    multipliers = _least_multipliers(request, multipliers[: len(rules.bounds)])
    savings: dict[tuple[int, str], np.ndarray] = {}
    for source in request.sources:
        if not multipliers[source.row].any():
            continue
        if source.per is None:
            stated = source.bounds == rules.bounds[source.row]
            if source.row == LEAST:
                stated &= sizes <= -_NEAR_LEAST_SIZE * unit * source.bounds
            slack = unit * np.where(stated & np.isfinite(source.bounds), np.abs(source.bounds), 0.0)
        else:
            slack = source.rate * (sizes if source.per == EVERYONE else group_counts[:, source.per])
        key = source.limit, source.side
        savings[key] = savings.get(key, 0.0) + _RELAXATION * multipliers[source.row] * slack
    found = []
    for (index, side), saved in sorted(savings.items(), key=lambda entry: -entry[1].sum())[:_MOST_LISTED]:
        constraint, limit = request.limits[index]
        clusters = tuple(np.flatnonzero(saved > _LEAST_SAVING * cost / len(saved)).tolist())
        if clusters:
            group = census.subject(limit)
            found.append(ShadowPrice(repr(constraint), limit.measure, group, side, clusters, float(saved.sum())))
    return tuple(found)
