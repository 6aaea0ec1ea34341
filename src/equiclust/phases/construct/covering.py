"""Few sites that reach every item: set cover, by a local search that weights the items which stay uncovered."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from equiclust._jit import inner_kernel, kernel
from equiclust._parameters import Parameters, fraction
from equiclust._run import Run
from equiclust.constraints.site_rules import Quotas
from equiclust.data.rows import take_points
from equiclust.geometry.base import Centers
from equiclust.geometry.finite import Finite
from equiclust.model.item_costs import costs_at_sites
from equiclust.model.items import Items
from equiclust.phases.presolve.reach import BLOCK_CELLS, SPARE_CELLS, reach_of


@dataclass(frozen=True)
class CoverParameters(Parameters):
    few_rows: int = 150  # Among so few, a centre that may lie anywhere is also tried halfway between any two.
    patience: int = 30_000  # Swaps with no gain after which the search ends, at an effort of 1.
    patient_items: int = 100  # With fewer items the patience is less in proportion.
    most_work: float = 1e9  # The updates of scores that the swaps may take in all, at an effort of 1.
    exact_steps: int = 800  # The swaps for each site of a cover by an exact number, which is sought at many radii.
    exact_work: float = 2e8  # The work that those may take in all.
    newcomers: int = 64  # The most sites that one of those swaps tries for an uncovered item.
    slice: float = 2e7  # The work in one call of the kernel.
    time_share: float = fraction(0.4)  # The search ends at this part of a time limit, once it has some cover.


_PROGRESS = np.dtype([(name, "i8") for name in ("step", "best_step", "best_size", "size", "last_opened")])


class _Cover(NamedTuple):
    """A sites × items matrix by rows and by columns, and the state of the search on it.

    Attributes:
        scores: for an open site, minus the weight that only it covers; for a closed one, the weight that it would add.
        changed: the step at which each site was last opened or closed.
        covers, openers: for each item, how many open sites cover it, and the sum of their numbers.
        best: the sites of the smallest cover so far.
        progress: one record.
    """

    site_starts: np.ndarray
    site_items: np.ndarray
    item_starts: np.ndarray
    item_sites: np.ndarray
    is_open: np.ndarray
    scores: np.ndarray
    changed: np.ndarray
    covers: np.ndarray
    openers: np.ndarray
    weights: np.ndarray
    best: np.ndarray
    progress: np.ndarray


@inner_kernel
def _flip(c: _Cover, site: int, opening: bool) -> float:
    """Open a site or close it. Returns the work."""
    sign, work = 1 if opening else -1, 0.0
    c.is_open[site], c.changed[site] = opening, c.progress[0].step
    c.progress[0].size += sign
    for entry in range(c.site_starts[site], c.site_starts[site + 1]):
        item = c.site_items[entry]
        others = c.covers[item] - (not opening)
        if others == 0:
            for other in range(c.item_starts[item], c.item_starts[item + 1]):
                c.scores[c.item_sites[other]] -= sign * c.weights[item] * (1 + (c.item_sites[other] == site))
            work += c.item_starts[item + 1] - c.item_starts[item]
        elif others == 1:
            c.scores[c.openers[item] - (0 if opening else site)] += sign * c.weights[item]
        c.covers[item] += sign
        c.openers[item] += sign * site
    return work + c.site_starts[site + 1] - c.site_starts[site]


@inner_kernel
def _best_site(c: _Cover, sites: np.ndarray, wanted_open: bool, barred: int) -> int:
    """Of the open or the closed ones among some sites, that with the best score; of equals, the longest unchanged."""
    best = -1
    for site in sites:
        if c.is_open[site] != wanted_open or site == barred:
            continue
        tied = best >= 0 and c.scores[site] == c.scores[best]
        if best < 0 or c.scores[site] > c.scores[best] or (tied and c.changed[site] < c.changed[best]):
            best = site
    return best if best >= 0 else barred


@kernel
def _swap_sites(c: _Cover, goal: int, work: float) -> None:
    """Cover the items, then keep one site fewer and swap sites until they cover again."""
    progress, yes, no = c.progress[0], np.bool_(True), np.bool_(False)
    every_site, uncovered = np.arange(len(c.is_open)), np.empty(len(c.covers), np.int64)
    while work > 0 and progress.best_size > goal:
        progress.step += 1
        count, closed = 0, np.int64(-1)
        for item in range(len(c.covers)):
            uncovered[count], count = item, count + (c.covers[item] == 0)
        if not count:
            progress.best_step, progress.best_size = progress.step, progress.size
            for site in every_site:
                c.best[site] = c.is_open[site]
        elif progress.best_size <= len(c.is_open):
            for item in uncovered[:count]:
                c.weights[item] += 1
                for entry in range(c.item_starts[item], c.item_starts[item + 1]):
                    c.scores[c.item_sites[entry]] += 1
                work -= c.item_starts[item + 1] - c.item_starts[item]
        if progress.size and (not count or progress.size + 1 >= progress.best_size):
            closed = _best_site(c, every_site, yes, progress.last_opened)
            work -= _flip(c, closed, no)
        if count:
            # Knuth's multiplicative hash of the step stands in for a random number.
            item = uncovered[(progress.step * 2654435761 >> 7) % count]
            progress.last_opened = _best_site(
                c, c.item_sites[c.item_starts[item] : c.item_starts[item + 1]], no, closed
            )
            work -= _flip(c, progress.last_opened, yes)
        work -= len(c.covers) + len(c.is_open)


class _OpenSites(NamedTuple):
    """The open sites, of which the first `n_fixed` stay, and the quotas on them with each group's count."""

    sites: np.ndarray
    n_fixed: int
    members: np.ndarray
    low: np.ndarray
    high: np.ndarray
    counts: np.ndarray


@inner_kernel
def _keeps_quotas(opened: _OpenSites, site: int, newcomer: int) -> bool:
    for group in range(len(opened.counts)):
        before = opened.counts[group]
        after = before + opened.members[newcomer, group] - opened.members[site, group]
        if not min(before, opened.low[group]) <= after <= max(before, opened.high[group]):
            return False
    return True


@inner_kernel
def _best_swap(c: _Cover, opened: _OpenSites, newcomers: np.ndarray, regained: np.ndarray) -> tuple[int, int, float]:
    """The newcomer and the place in `opened.sites` that leave least weight uncovered, or -1 for both; and the work.

    The sites of the last swap are barred, and of equal swaps the one among the longest unchanged sites wins.
    `regained` is all zeros, before and after.
    """
    best, best_place, most, oldest, work, recent = -1, -1, 0, 0, 0.0, max(c.progress[0].step - 1, 1)
    for newcomer in newcomers:
        if c.changed[newcomer] >= recent:
            continue
        reached = c.site_items[c.site_starts[newcomer] : c.site_starts[newcomer + 1]]
        for item in reached:
            if c.covers[item] == 1:
                regained[c.openers[item]] += c.weights[item]
        for place in range(len(opened.sites)):
            site = opened.sites[place]
            gain, age = c.scores[newcomer] + c.scores[site] + regained[site], c.changed[newcomer] + c.changed[site]
            regained[site] = 0
            ahead = best < 0 or gain > most or (gain == most and age < oldest)
            if ahead and place >= opened.n_fixed and c.changed[site] < recent and _keeps_quotas(opened, site, newcomer):
                best, best_place, most, oldest = newcomer, place, gain, age
        work += len(reached) + len(opened.sites)
    return best, best_place, work


@kernel
def _swap_open_sites(c: _Cover, opened: _OpenSites, n_newcomers: int, steps: int, work: float) -> float:
    """Open a site for an uncovered item and close another, until all are covered. Returns the work that is left."""
    progress, yes, no = c.progress[0], np.bool_(True), np.bool_(False)
    uncovered, regained = np.empty(len(c.covers), np.int64), np.zeros(len(c.is_open), np.int64)
    for site in opened.sites:
        if not c.is_open[site]:
            _flip(c, site, yes)
    while work > 0 and progress.step < steps:
        count = 0
        for item in range(len(c.covers)):
            uncovered[count], count = item, count + (c.covers[item] == 0)
        if not count:
            progress.best_size = progress.size
            break
        progress.step += 1
        # Two multiplicative hashes of the step stand in for a random number.
        draw = (progress.step * 2654435761) % 4294967291 * 48271 % 2147483647
        item = uncovered[draw % count]
        reaching = c.item_sites[c.item_starts[item] : c.item_starts[item + 1]]
        c.weights[item] += 1
        for site in reaching:
            c.scores[site] += 1
        stride = (len(reaching) - 1) // n_newcomers + 1
        newcomer, place, spent = _best_swap(c, opened, reaching[draw // count % stride :: stride], regained)
        work -= spent + len(c.covers) + len(reaching)
        if place >= 0:
            closed, opened.sites[place] = opened.sites[place], newcomer
            work -= _flip(c, newcomer, yes) + _flip(c, closed, no)
            for group in range(len(opened.counts)):
                opened.counts[group] += opened.members[newcomer, group] - opened.members[closed, group]
    return work


def _uncovered(reach: sparse.csr_array) -> _Cover:
    """The state in which no site is open."""
    (n_sites, n_items), by_item = reach.shape, sparse.csr_array(reach.T)
    return _Cover(
        site_starts=reach.indptr.astype(np.int64),
        site_items=reach.indices.astype(np.int64),
        item_starts=by_item.indptr.astype(np.int64),
        item_sites=by_item.indices.astype(np.int64),
        is_open=np.zeros(n_sites, bool),
        scores=np.diff(reach.indptr).astype(np.int64),
        changed=np.zeros(n_sites, np.int64),
        covers=np.zeros(n_items, np.int64),
        openers=np.zeros(n_items, np.int64),
        weights=np.ones(n_items, np.int64),
        best=np.zeros(n_sites, bool),
        progress=np.array([(0, 0, n_sites + 2, 0, -1)], _PROGRESS),
    )


def cover_exactly(
    reach: sparse.csr_array,
    start: np.ndarray,
    n_fixed: int,
    quotas: Quotas | None,
    effort: float,
    run: Run,
    limits: CoverParameters,
) -> np.ndarray | None:
    """As many rows of a sites × items matrix as `start` has, that cover all columns; or None if none are found.

    The first `n_fixed` stay, and no group's count moves further from its quota than it is in `start`.
    """
    found, (n_sites, n_items) = _uncovered(reach), reach.shape
    if not np.diff(found.item_starts).all():
        return None
    quotas = quotas or Quotas(np.zeros((n_sites, 0)), np.zeros(0), np.zeros(0))
    members, low, high = quotas.members.astype(np.int64, order="C"), quotas.low.astype(float), quotas.high.astype(float)
    opened = _OpenSites(start.astype(np.int64), n_fixed, members, low, high, members[start].sum(axis=0))
    progress, spent = found.progress[0], 0.0
    steps = int(limits.exact_steps * len(start) * effort * min(n_items / limits.patient_items, 1.0))
    while progress["step"] < steps and spent < limits.exact_work * effort and not run.expired():
        spent += limits.slice - _swap_open_sites(found, opened, limits.newcomers, steps, limits.slice)
        if progress["best_size"] == len(start):
            return opened.sites
    return None


def _least_cover(reach: sparse.csr_array, goal: int, effort: float, run: Run, limits: CoverParameters) -> np.ndarray:
    """The rows of a sites × items matrix that cover all columns, as few as can be found, or `goal` of them."""
    (n_sites, n_items), found, goal = reach.shape, _uncovered(reach), max(goal, 1)
    progress, spent = found.progress[0], 0.0
    patience = limits.patience * effort * min(n_items / limits.patient_items, 1.0)
    while progress["best_size"] > goal:
        stalled = progress["step"] - progress["best_step"] > patience or spent > limits.most_work * effort
        if (run.expired(limits.time_share) or stalled) and found.best.any():
            break
        work = min(limits.slice, patience * (n_sites + n_items))
        _swap_sites(found, goal, work)
        spent += work
    return np.flatnonzero(found.best)


def _sites_to_try(
    items: Items, needy: np.ndarray, rng: np.random.Generator, run: Run, few_rows: int
) -> tuple[Centers, sparse.csr_array]:
    """All sites if they are few. Otherwise a sample, and sites at items that those leave unreached."""
    space, n_rows = items.problem.space, len(items.rows)
    drawn = np.sort(rng.permutation(getattr(space, "n_sites", n_rows))[: max(SPARE_CELLS // n_rows, 1)])
    sites = [drawn if space.finite else space.centers_at(take_points(items.rows.points, drawn), drawn)]
    if not space.finite and n_rows <= few_rows:
        first, second = np.triu_indices(n_rows, 1)
        sites.append((sites[0][first] + sites[0][second]) / 2)
    reach = [reach_of(items, each, run) for each in sites]
    waiting = needy & (sum(each.sum(axis=0) for each in reach) == 0)
    while waiting.any() and not run.overdue() and len(drawn) != getattr(space, "n_sites", 0):
        chosen = rng.permutation(np.flatnonzero(waiting))[: max(BLOCK_CELLS // n_rows, 8)]
        sites.append(_sites_for(items, chosen))
        reach.append(reach_of(items, sites[-1], run))
        waiting &= reach[-1].sum(axis=0) == 0
        waiting[chosen] = False
    return np.concatenate(sites), sparse.vstack(reach, format="csr")


def _sites_for(items: Items, chosen: np.ndarray) -> Centers:
    """A centre that is likely to reach each chosen item: its cheapest site in reach, or the plain mean of its rows."""
    space = items.problem.space
    if isinstance(space, Finite):
        costs, _, barred = costs_at_sites(items, np.arange(space.n_sites), chosen)
        return np.where(barred, np.inf, costs).argmin(axis=1)
    members = items.members[chosen]
    sums = members @ items.rows.points
    return np.asarray(sums.toarray() if sparse.issparse(sums) else sums) / np.diff(members.indptr)[:, None]


def cover(
    items: Items, fixed: Centers, goal: int, effort: float, seed: int, run: Run, parameters: CoverParameters
) -> Centers:
    """The fixed centres and as few more as were found to reach the items; the search stops at `goal` in all.

    Items that no site was found to reach are left out.
    """
    needy = reach_of(items, fixed, run).sum(axis=0) == 0 if len(fixed) else np.ones(len(items), bool)
    sites, reach = _sites_to_try(items, needy, np.random.default_rng(seed), run, parameters.few_rows)
    reach = sparse.csr_array(reach[:, np.flatnonzero(needy & (reach.sum(axis=0) > 0))])
    chosen = _least_cover(reach, goal - len(fixed), effort, run, parameters) if reach.nnz else np.zeros(0, int)
    return np.concatenate([fixed.reshape(-1, *sites.shape[1:]), sites[chosen]]).astype(sites.dtype)
