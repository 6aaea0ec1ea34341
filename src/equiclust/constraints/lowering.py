"""From limits on groups to linear rows on classes."""

import math
from collections.abc import Iterable, Iterator, Sequence
from fractions import Fraction
from typing import Any

import numpy as np
from scipy import sparse

from equiclust.constraints.exact import Exact, fraction_below
from equiclust.constraints.groups import ClassTable
from equiclust.constraints.limits import EVERYONE, Bound, Census, Limit
from equiclust.constraints.loads import LoadCensus
from equiclust.constraints.rules import LEAST, MOST, NO_GROUP, Rules

# Σ terms[group] × its units ≤ bound; and whether it counts rows, not weight.
_Row = tuple[dict[int, Exact], Bound | tuple[Bound, ...], bool]


def lower_limits(limits: Sequence[Limit], census: Census, n_clusters: int, divisible: bool) -> tuple[Rules, np.ndarray]:
    """The rules for a data set, and for each of its classes the class of the rules that it falls in.

    Classes that no limit tells apart are merged. Limits on rows need classes whose rows weigh alike, unless weights are
    `divisible`, when each unit counts as a row.
    """
    rows = list(_rows(_simplified(limits, census), census))
    by_rows = not divisible and any(counted for *_, counted in rows) and (census.units != census.rows).any()
    row_weight = census.units.astype(float) / np.maximum(census.rows, 1) if by_rows else np.ones(len(census.rows))
    n_names, n_loads = len(census.table.names), len(census.loads)
    used = {group for terms, *_ in rows for group in terms if 0 <= group < n_names}
    merged, position, members, slot = _merge_classes(census.table, used, row_weight)
    class_weight = np.ones(members.shape[1])
    class_weight[merged] = row_weight

    bounds = [np.full(n_clusters, np.inf), np.zeros(n_clusters)]
    per_size, counts_rows = [1.0, -1.0], [False, False]
    entries: list[tuple[int, int, float]] = []
    load_entries: list[tuple[int, int, float]] = []
    for terms, bound, counted in rows:
        whole, scaled = _integral(terms, bound, census, n_clusters)
        size = whole.pop(EVERYONE, 0)
        if not whole and size:
            side = MOST if size > 0 else LEAST
            bounds[side] = np.minimum(bounds[side], scaled)
            continue
        for term, factor in whole.items():
            if load := census.load_at(term):
                load_entries.append((len(bounds), term - n_names, float(factor) * load.scale))
            else:
                entries.append((len(bounds), position[term], float(factor)))
        bounds.append(scaled)
        per_size.append(float(size))
        counts_rows.append(counted and by_rows)

    on_groups = _matrix(entries, (len(bounds), len(slot)))
    terms_by_class = sparse.csr_array(on_groups @ members)
    counted_entry = np.repeat(counts_rows, np.diff(terms_by_class.indptr))
    terms_by_class.data[counted_entry] /= class_weight[terms_by_class.indices[counted_entry]]
    band = (np.diff(on_groups.indptr) == 1) & ~np.array(counts_rows)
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
    )
    return rules, merged


def _matrix(entries: list[tuple[int, int, float]], shape: tuple[int, int]) -> sparse.csr_array:
    row, column, value = np.array(entries).reshape(-1, 3).T
    return sparse.csr_array((value, (row.astype(int), column.astype(int))), shape=shape)


def _in_steps(load: LoadCensus, census: Census) -> Exact:
    """The sum of a load over all rows, as the solvers count it before scaling."""
    if not load.load.weighted:
        return load.total / load.step
    return load.total / load.step / census.unit - load.origin * census.units.sum()


def _simplified(limits: Iterable[Limit], census: Census) -> Iterator[Limit]:
    """The same demands with fewer rows: one pair of share bounds for a group, and for a column of two groups."""
    # The groups of a slot that holds everyone, for each of them.
    peers = {
        group: slot
        for slot in (np.unique(codes).tolist() for codes in census.table.codes.T)
        for group in slot
        if slot[0] >= 0
    }
    shares: dict[int, tuple[Fraction, Fraction]] = {}

    def narrow(group: int, low: Bound, high: Bound) -> None:
        low, high = Fraction(low or 0), Fraction(1 if high is None else high)
        if len(peers.get(group, ())) == 2 and group == peers[group][1]:
            group, low, high = peers[group][0], 1 - high, 1 - low
        known = shares.get(group, (low, high))
        shares[group] = max(known[0], low), min(known[1], high)

    for limit in limits:
        lower, upper = limit.bounds(0)
        if limit.measure == "share":
            narrow(limit.group, lower, upper)
        elif limit.measure == "ratio" and limit.per in peers.get(limit.group, ()) and lower is not None:
            # Balance bounds each share too, which tells the sizes that can work. For two groups that is all it does.
            others = len(peers[limit.group]) - 1
            narrow(limit.group, Fraction(lower) / (lower + others), Fraction(1) / (1 + lower * others))
            if others > 1:
                yield limit
        else:
            yield limit
    for group, (low, high) in shares.items():
        if census.share(group) not in (0, 1) or not low <= census.share(group) <= high:
            yield Limit("share", {group: 1}, low or None, None if high >= 1 else high, per=EVERYONE)


def _rows(limits: Iterable[Limit], census: Census) -> Iterator[_Row]:
    total = math.ceil(census.units.sum())
    for limit in limits:
        unit = 1 if limit.measure == "rows" or census.unit == 1 else census.unit
        for sign, bound in ((-1, limit.lower), (1, limit.upper)):
            if bound is None:
                continue
            terms = {group: sign * factor for group, factor in limit.terms.items()}
            if limit.measure == "mean":
                yield _mean_row(limit.group, sign, bound, census, total)
                continue
            if limit.measure == "total":
                terms |= {term: terms[term] * load.step / unit for term in terms if (load := census.load_at(term))}
            if isinstance(bound, tuple):
                yield terms, tuple(None if b is None else Fraction(sign * b) / unit for b in bound), False
            elif limit.per is None:
                yield terms, sign * bound if unit == 1 else Fraction(sign * bound) / unit, limit.measure == "rows"
            else:
                # No ratio of two whole counts lies between a bound and this neighbour of it.
                ratio = fraction_below(Fraction(sign * bound), total if census.whole else 2**50)
                yield terms | {limit.per: -ratio}, 0, False


def _mean_row(term: int, sign: int, bound: Any, census: Census, total: int) -> _Row:
    """sign × (Σ weight × steps from the origin − the bound in such steps × the size) ≤ 0."""
    load = census.load_at(term)
    assert load is not None
    ratio = sign * (bound / load.step - load.origin)
    if load.whole and census.whole:
        ratio = fraction_below(Fraction(ratio), total)
    return {term: sign, EVERYONE: -ratio}, 0, False


def _integral(
    terms: dict[int, Exact], bound: Bound | tuple[Bound, ...], census: Census, n_clusters: int
) -> tuple[dict[int, Exact], np.ndarray]:
    """A row scaled to coprime whole coefficients. With whole counts, its bounds can then be rounded down.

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
    return {group: Fraction(factor, divisor) for group, factor in scaled.items()}, bounds


def _merge_classes(
    table: ClassTable, used: set[int], row_weight: np.ndarray
) -> tuple[np.ndarray, np.ndarray, sparse.csr_array, np.ndarray]:
    """Each class's merged class; each used group's new position; the new groups' classes; and their slots."""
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
