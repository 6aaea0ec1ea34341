"""Lowering: restating the exact limits on groups as the linear rows on classes that the solvers read."""

import math
from collections.abc import Iterable, Iterator, Sequence
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from equiclust.constraints.exact import Exact, fraction_below
from equiclust.constraints.groups import ClassTable
from equiclust.constraints.limits import EVERYONE, Bound, Census, Limit, SiteLimit
from equiclust.constraints.loads import LoadCensus
from equiclust.constraints.rules import LEAST, MOST, NO_GROUP, Rules


class _Origin(NamedTuple):
    """The limit and the side that a row comes from. `rate` is the absolute value of its bound, in that row's terms."""

    limit: int
    side: str
    rate: Exact


class _Row(NamedTuple):
    """Σ terms[group] × its units ≤ bound.

    Attributes:
        counted: whether it counts rows, and not weight.
        per: the denominator of its limit, if that bounds a ratio.
        by_site: its bound at each site, if that follows the sites.
        price, breach: as in `Rules`.
    """

    terms: dict[int, Exact]
    bound: Bound | tuple[Bound, ...]
    counted: bool
    per: int | None
    origin: _Origin
    by_site: tuple[Bound, ...] | None = None
    price: float = math.inf
    breach: float = 0.0


class Source(NamedTuple):
    """Where a row of the rules comes from, so that its multiplier can be reported as the price of a user's bound.

    Attributes:
        limit, side: the position of the limit, and "lower" or "upper".
        bounds: what that side of the limit sets for the row in each cluster. Another limit may set tighter ones.
        per: the group whose weight is the denominator, if the limit is on a ratio.
        rate: relaxing such a ratio by a fraction of itself loosens the row by that fraction of `rate` × that weight.
    """

    row: int
    limit: int
    side: str
    bounds: np.ndarray
    per: int | None
    rate: float


class Lowered(NamedTuple):
    """A request's limits as rows.

    Attributes:
        rules: the hard rows.
        priced: the hard rows and then the soft ones.
        merged: for each class of the data, the class of the rules that it falls in.
        sources: where each hard row comes from.
        site_bounds: rows of `priced` × sites, with inf where a site adds no bound. None if no bound follows the sites.
    """

    rules: Rules
    priced: Rules
    merged: np.ndarray
    sources: list[Source]
    site_bounds: np.ndarray | None


def lower_limits(
    limits: Sequence[Limit],
    soft: Sequence[tuple[Limit, float | None]],
    census: Census,
    n_clusters: int,
    divisible: bool,
) -> Lowered:
    """The rules for a data set, from its hard limits and its soft ones with their prices.

    Classes that no limit tells apart are merged. Limits on rows need classes whose rows weigh alike, unless weights are
    `divisible`, when each unit counts as a row.
    """
    rows = [*_rows(_simplified(limits, census), census), *_soft_rows(soft, census)]
    by_rows = not divisible and any(row.counted for row in rows) and (census.units != census.rows).any()
    row_weight = census.units.astype(float) / np.maximum(census.rows, 1) if by_rows else np.ones(len(census.rows))
    n_names, n_loads = len(census.table.names), len(census.loads)
    used = {group for row in rows for group in row.terms if 0 <= group < n_names}
    merged, position, members, slot = _merge_classes(census.table, used, row_weight)
    class_weight = np.ones(members.shape[1])
    class_weight[merged] = row_weight

    bounds = [np.full(n_clusters, np.inf), np.zeros(n_clusters)]
    per_size, counts_rows = [1.0, -1.0], [False, False]
    entries: list[tuple[int, int, float]] = []
    load_entries: list[tuple[int, int, float]] = []
    sources, price, breach = [], [math.inf] * 2, [0.0] * 2
    at_sites: dict[int, np.ndarray] = {}
    for given in rows:
        hard = given.price == math.inf
        restate = _integral if hard else _as_given
        whole, scaled, scale = restate(given.terms, given.bound, census, n_clusters)
        size = whole.pop(EVERYONE, 0)
        row = len(bounds) if whole or not size or not hard else MOST if size > 0 else LEAST
        if hard:
            origin = given.origin
            sources.append(Source(row, origin.limit, origin.side, scaled, given.per, float(origin.rate * scale)))
        if given.by_site is not None:
            at_sites[row] = np.minimum(at_sites.get(row, np.inf), restate(given.terms, given.by_site, census, 0)[1])
        if row < len(bounds):
            bounds[row] = np.minimum(bounds[row], scaled)
            continue
        for term, factor in whole.items():
            if load := census.load_at(term):
                load_entries.append((len(bounds), term - n_names, float(factor) * load.scale))
            else:
                entries.append((len(bounds), position[term], float(factor)))
        bounds.append(scaled)
        per_size.append(float(size))
        counts_rows.append(given.counted and by_rows)
        price.append(given.price)
        breach.append(given.breach)

    on_groups = _matrix(entries, (len(bounds), len(slot)))
    terms_by_class = sparse.csr_array(on_groups @ members)
    counted_entry = np.repeat(counts_rows, np.diff(terms_by_class.indptr))
    terms_by_class.data[counted_entry] /= class_weight[terms_by_class.indices[counted_entry]]
    band = (np.diff(on_groups.indptr) == 1) & ~np.array(counts_rows) & np.isinf(price)
    band_group, band_factor = np.full(len(bounds), NO_GROUP), np.zeros(len(bounds))
    first = on_groups.indptr[:-1][band]
    band_group[band], band_factor[band] = on_groups.indices[first], on_groups.data[first]
    totals = np.bincount(merged, census.units.astype(float), members.shape[1])
    if n_loads:
        terms_by_class = sparse.hstack([terms_by_class, _matrix(load_entries, (len(bounds), n_loads))], format="csr")
    rules = Rules(
        terms_by_class,
        np.array(per_size),
        np.array(bounds),
        band_group,
        band_factor,
        members,
        slot,
        totals,
        census.whole,
        np.array([float(_in_steps(load, census)) / load.scale for load in census.loads]),
        np.array(price),
        np.array(breach),
    )
    site_bounds = None
    if at_sites:
        site_bounds = np.full((len(bounds), len(next(iter(at_sites.values())))), np.inf)
        site_bounds[list(at_sites)] = list(at_sites.values())
    return Lowered(rules.hard_rows(), rules, merged, sources, site_bounds)


def _matrix(entries: list[tuple[int, int, float]], shape: tuple[int, int]) -> sparse.csr_array:
    row, column, value = np.array(entries).reshape(-1, 3).T
    return sparse.csr_array((value, (row.astype(int), column.astype(int))), shape=shape)


def _in_steps(load: LoadCensus, census: Census) -> Exact:
    """The sum of a load over all rows, as the solvers count it before scaling."""
    if not load.load.weighted:
        return load.total / load.step
    return load.total / load.step / census.unit - load.origin * load.weight


def _simplified(limits: Iterable[Limit], census: Census) -> Iterator[tuple[Limit, _Origin, _Origin]]:
    """Equivalent limits that need fewer rows.

    All bounds on one group's share become one pair of bounds. In a column of two groups, a bound on the second group's
    share becomes a bound on the first's. Each limit comes with the origins of its lower and upper bounds.
    """
    # For each group of a column in which every row has a group, all the groups of that column.
    peers = {
        group: slot
        for slot in (np.unique(codes).tolist() for codes in census.table.codes.T)
        for group in slot
        if slot[0] >= 0
    }
    lows: dict[int, tuple[Fraction, _Origin]] = {}
    highs: dict[int, tuple[Fraction, _Origin]] = {}

    def narrow(group: int, low: Bound, high: Bound, of_low: _Origin, of_high: _Origin) -> None:
        low, high = Fraction(low or 0), Fraction(1 if high is None else high)
        if len(peers.get(group, ())) == 2 and group == peers[group][1]:
            group, low, high, of_low, of_high = peers[group][0], 1 - high, 1 - low, of_high, of_low
        if group not in lows or low > lows[group][0]:
            lows[group] = low, of_low
        if group not in highs or high < highs[group][0]:
            highs[group] = high, of_high

    for index, limit in enumerate(limits):
        lower, upper = limit.bounds(0)
        origins = _Origin(index, "lower", abs(Fraction(lower or 0))), _Origin(index, "upper", abs(Fraction(upper or 0)))
        if limit.measure == "share":
            narrow(limit.group, lower, upper, *origins)
        elif limit.measure == "ratio" and limit.per in peers.get(limit.group, ()) and lower is not None:
            # Balance implies bounds on each share, which show the sizes that can work. For two groups they replace it.
            others = len(peers[limit.group]) - 1
            low, high = Fraction(lower) / (lower + others), Fraction(1) / (1 + lower * others)
            narrow(
                limit.group,
                low,
                high,
                _Origin(index, "lower", low * (1 - low)),
                _Origin(index, "lower", high * (1 - high)),
            )
            if others > 1:
                yield limit, *origins
        else:
            yield limit, *origins
    for group, (low, of_low) in lows.items():
        high, of_high = highs[group]
        if census.share(group) not in (0, 1) or not low <= census.share(group) <= high:
            yield Limit("share", {group: 1}, low or None, None if high >= 1 else high, per=EVERYONE), of_low, of_high


def _rows(limits: Iterable[tuple[Limit, _Origin, _Origin]], census: Census) -> Iterator[_Row]:
    total = math.ceil(census.units.sum())
    for limit, of_lower, of_upper in limits:
        unit = 1 if limit.measure == "rows" or census.unit == 1 else census.unit
        for sign, bound, origin in ((-1, limit.lower, of_lower), (1, limit.upper, of_upper)):
            if bound is None:
                continue
            terms = {group: sign * factor for group, factor in limit.terms.items()}
            load, signed = census.load_at(limit.group), _signed(bound, sign, unit)
            if limit.per is None:
                terms = terms if load is None else {limit.group: sign * load.step / unit}
                yield _Row(terms, signed, limit.measure == "rows", None, origin, _by_site(limit, sign, unit))
                continue
            assert not isinstance(bound, tuple)
            if load is not None:
                bound, origin = bound / load.step - load.origin, origin._replace(rate=origin.rate / load.step)
            ratio = Fraction(sign * bound)
            if load is None or (load.whole and census.whole):
                # A fraction with a denominator of at most the total weight allows the same whole counts as the bound
                # itself, and keeps the coefficients small.
                ratio = fraction_below(ratio, total if census.whole else 2**50)
            per = EVERYONE if census.load_at(limit.per) else limit.per
            yield _Row(terms | _times(limit.per, -ratio, census), 0, False, per, origin)


def _soft_rows(limits: Iterable[tuple[Limit, float | None]], census: Census) -> Iterator[_Row]:
    """A row for each side of each soft limit. Nothing is rounded, so its excess is in proportion to the breach."""
    for index, (limit, price) in enumerate(limits):
        load = census.load_at(limit.group)
        # The breach, in the user's units, that one unit of the row's excess stands for.
        unit: Exact = 1 if limit.measure == "rows" else census.unit
        if load is not None:
            unit = load.step * (census.unit if load.load.weighted else 1)
        charges = {"price": float(unit / census.unit) * (price or 0.0)}
        charges["breach"] = float(unit) * census.rows_per_unit(limit) if price is None else 0.0
        for sign, side, bound in ((-1, "lower", limit.lower), (1, "upper", limit.upper)):
            if bound is None:
                continue
            terms, origin = {group: sign * factor for group, factor in limit.terms.items()}, _Origin(index, side, 0)
            if limit.per is None:
                signed, by_site = _signed(bound, sign, unit), _by_site(limit, sign, unit)
                yield _Row(terms, signed, limit.measure == "rows", None, origin, by_site, **charges)
                continue
            assert not isinstance(bound, tuple)
            ratio = bound if load is None else bound / load.step - load.origin
            yield _Row(terms | _times(limit.per, -sign * ratio, census), 0, False, limit.per, origin, None, **charges)


def _times(per: int, factor: Exact, census: Census) -> dict[int, Exact]:
    """The terms of a factor times a ratio's denominator: a group's weight, or that of the rows that have a value."""
    presence = census.load_at(per)
    return {per: factor} if presence is None else {per: factor, EVERYONE: factor * presence.origin}


def _by_site(limit: Limit, sign: int, unit: Exact) -> tuple[Bound, ...] | None:
    if not isinstance(limit, SiteLimit):
        return None
    bounds = limit.upper_by_site if sign > 0 else limit.lower_by_site
    return None if bounds is None else _signed(bounds, sign, unit)


def _signed(bound: Any, sign: int, unit: Exact) -> Any:
    """A bound, or one for each cluster, as an upper one in units of weight."""
    if isinstance(bound, tuple):
        return tuple(None if each is None else _signed(each, sign, unit) for each in bound)
    return sign * bound if unit == 1 else Fraction(sign * bound) / unit


def _as_given(
    terms: dict[int, Exact], bound: Bound | tuple[Bound, ...], census: Census, n_clusters: int
) -> tuple[dict[int, Exact], np.ndarray, Fraction]:
    """The results of `_integral`, for a row that is neither scaled nor rounded."""
    listed = bound if isinstance(bound, tuple) else (bound,) * n_clusters
    bounds = np.array([math.inf if each is None else float(each) for each in listed])
    return {group: factor for group, factor in terms.items() if factor}, bounds, Fraction(1)


def _integral(
    terms: dict[int, Exact], bound: Bound | tuple[Bound, ...], census: Census, n_clusters: int
) -> tuple[dict[int, Exact], np.ndarray, Fraction]:
    """A row scaled to coprime whole coefficients, its bounds, and the scale. Whole counts let bounds be rounded down.

    A row on loads that is not whole anyway is scaled to a coefficient of 1 on a load instead.
    """
    whole = all((census.load_at(term) or census).whole for term in terms)
    multiple = math.lcm(*(factor.denominator for factor in terms.values()))
    scaled = {group: int(factor * multiple) for group, factor in terms.items() if factor}
    on_loads = [abs(factor) for term, factor in scaled.items() if census.load_at(term)]
    divisor = max(on_loads) if on_loads and not whole else math.gcd(*scaled.values()) or 1

    def restate(value: Bound) -> float:
        if value is None:
            return math.inf
        return float(value * multiple // divisor if whole else Fraction(value * multiple, divisor))

    bounds = np.array([restate(b) for b in bound]) if isinstance(bound, tuple) else np.full(n_clusters, restate(bound))
    return {group: Fraction(factor, divisor) for group, factor in scaled.items()}, bounds, Fraction(multiple, divisor)


def _merge_classes(
    table: ClassTable, used: set[int], row_weight: np.ndarray
) -> tuple[np.ndarray, np.ndarray, sparse.csr_array, np.ndarray]:
    """Merge the classes that have the same row weight and lie in the same `used` groups.

    Returns:
        Each class's merged class; each used group's new position; new groups × merged classes, 1 where the class lies
        in the group; and each new group's slot.
    """
    codes = np.where(np.isin(table.codes, list(used)), table.codes, -1)
    codes = codes[:, (codes >= 0).any(axis=0)]
    keys = np.column_stack([codes, np.unique(row_weight, return_inverse=True)[1]])
    keys, merged = np.unique(keys, axis=0, return_inverse=True)
    n_names, n_slots = len(table.names), codes.shape[1]
    codes = np.where(keys[:, :-1] >= 0, keys[:, :-1], n_names + np.arange(n_slots))
    groups = np.union1d(codes, list(used)).astype(int)
    position = np.zeros(n_names + n_slots, int)
    position[groups] = np.arange(len(groups))
    classes, slots = np.indices(codes.shape).reshape(2, -1)
    found = position[codes].ravel()
    members = sparse.csr_array((np.ones(len(found)), (found, classes)), shape=(len(groups), len(keys)))
    # A group with no rows may sit in any slot.
    slot = np.zeros(len(groups), int)
    slot[found] = slots
    return merged.ravel().astype(np.int32), position, members, slot
