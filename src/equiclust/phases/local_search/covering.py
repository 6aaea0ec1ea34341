"""Few sites that reach every item: set cover, by a local search that weights the items which stay uncovered."""

import numpy as np
from scipy import sparse

from equiclust._jit import inner_kernel, kernel
from equiclust._run import Run
from equiclust.coresets.sample import take_points
from equiclust.geometry.base import Centers
from equiclust.geometry.finite import Finite
from equiclust.model.items import Items
from equiclust.phases.local_search.reach import BLOCK_CELLS, SPARE_CELLS, reach_of

# Among so few rows, a centre that may lie anywhere is also tried halfway between any two.
_FEW_ROWS = 150
# Swaps with no gain after which the search ends, at an effort of 1; the updates of scores that they may take in all;
# and those in one call of the kernel.
_PATIENCE, _MOST_WORK, _SLICE = 30_000, 1e9, 2e7


@inner_kernel
def _flip(graph: tuple, state: tuple, site: int, sign: int) -> float:
    """Open a site (`sign` 1) or close it (-1). Returns the work.

    An open site's score is minus the weight that only it covers. A closed one's is the weight it would add.
    """
    site_starts, site_items, item_starts, item_sites = graph
    is_open, scores, _, covers, weights, openers = state
    is_open[site], work = sign > 0, 0.0
    for entry in range(site_starts[site], site_starts[site + 1]):
        item = site_items[entry]
        others = covers[item] - (sign < 0)
        if others == 0:
            for other in range(item_starts[item], item_starts[item + 1]):
                scores[item_sites[other]] -= sign * weights[item] * (1 + (item_sites[other] == site))
            work += item_starts[item + 1] - item_starts[item]
        elif others == 1:
            scores[openers[item] - site * (sign < 0)] += sign * weights[item]
        covers[item] += sign
        openers[item] += sign * site
    return work + site_starts[site + 1] - site_starts[site]


@inner_kernel
def _best_site(state: tuple, sites: np.ndarray, wanted_open: bool, barred: int) -> int:
    """Of the open or the closed ones among some sites, that with the best score; of equals, the longest unchanged."""
    is_open, scores, changed = state[0], state[1], state[2]
    best = -1
    for site in sites:
        if is_open[site] != wanted_open or site == barred:
            continue
        if best < 0 or scores[site] > scores[best] or (scores[site] == scores[best] and changed[site] < changed[best]):
            best = site
    return best if best >= 0 else barred


@kernel
def _swap_sites(graph: tuple, state: tuple, best: np.ndarray, counters: np.ndarray, goal: int, work: float) -> None:
    """Cover the items, then keep one site fewer and swap sites until they cover again. `best` gets each cover.

    `counters` are the steps so far, the step of the last cover, its size, the sites now open and the last one opened.
    """
    item_starts, item_sites = graph[2], graph[3]
    is_open, scores, changed, covers, weights, _ = state
    every_site, uncovered = np.arange(len(is_open)), np.empty(len(covers), np.int64)
    while work > 0 and counters[2] > goal:
        counters[0] += 1
        step, count, closed = counters[0], 0, np.int64(-1)
        for item in range(len(covers)):
            uncovered[count], count = item, count + (covers[item] == 0)
        if not count:
            counters[1], counters[2] = step, counters[3]
            for site in every_site:
                best[site] = is_open[site]
        for item in uncovered[: count if counters[2] <= len(is_open) else 0]:
            weights[item] += 1
            for entry in range(item_starts[item], item_starts[item + 1]):
                scores[item_sites[entry]] += 1
            work -= item_starts[item + 1] - item_starts[item]
        if counters[3] and (not count or counters[3] + 1 >= counters[2]):
            closed = _best_site(state, every_site, np.bool_(True), counters[4])
            work -= _flip(graph, state, closed, np.int64(-1))
            changed[closed], counters[3] = step, counters[3] - 1
        if count:
            item = uncovered[(step * 2654435761 >> 7) % count]
            opened = _best_site(state, item_sites[item_starts[item] : item_starts[item + 1]], np.bool_(False), closed)
            work -= _flip(graph, state, opened, np.int64(1))
            changed[opened], counters[3], counters[4] = step, counters[3] + 1, opened
        work -= len(covers) + len(is_open)


def _least_cover(reach: sparse.csr_array, goal: int, effort: float, run: Run) -> np.ndarray:
    """The rows of a sites × items matrix that cover all columns, as few as can be found, or `goal` of them."""
    (n_sites, n_items), by_item = reach.shape, sparse.csr_array(reach.T)
    graph = tuple(each.astype(np.int64) for each in (reach.indptr, reach.indices, by_item.indptr, by_item.indices))
    scores, changed, covers, openers = np.diff(graph[0]), *(np.zeros(n, np.int64) for n in (n_sites, n_items, n_items))
    state = np.zeros(n_sites, bool), scores, changed, covers, np.ones(n_items, np.int64), openers
    best, counters, spent = np.zeros(n_sites, bool), np.array([0, 0, n_sites + 2, 0, -1]), 0.0
    patience = _PATIENCE * effort * min(n_items / 100, 1.0)
    while counters[2] > max(goal, 1):
        tired = counters[0] - counters[1] > patience or spent > _MOST_WORK * effort or run.expired(0.4)
        if best.any() and tired:
            break
        run.poll()
        work = min(_SLICE, patience * (n_sites + n_items))
        _swap_sites(graph, state, best, counters, max(goal, 1), work)
        spent += work
    return np.flatnonzero(best)


def _sites_to_try(
    items: Items, needy: np.ndarray, rng: np.random.Generator, run: Run
) -> tuple[Centers, sparse.csr_array]:
    """All sites if they are few. Otherwise a sample, and sites at items that those leave unreached."""
    space, points, n_rows = items.problem.space, items.rows.points, len(items.rows)

    def at(rows: np.ndarray) -> Centers:
        return space.centers_at(take_points(points, rows), rows)

    if isinstance(space, Finite) and (not space.on_rows or n_rows**2 <= SPARE_CELLS):
        return np.arange(space.n_sites), reach_of(items, np.arange(space.n_sites), run)
    sites = [at(np.sort(rng.permutation(n_rows)[: max(SPARE_CELLS // n_rows, 1)]))]
    if not space.finite and n_rows <= _FEW_ROWS:
        first, second = np.triu_indices(n_rows, 1)
        sites.append((sites[0][first] + sites[0][second]) / 2)
    reach = [reach_of(items, each, run) for each in sites]
    waiting = needy & (sum(each.sum(axis=0) for each in reach) == 0)
    while waiting.any() and not run.overdue():
        drawn = rng.permutation(np.flatnonzero(waiting))[: max(BLOCK_CELLS // n_rows, 8)]
        sites.append(at(items.first_rows[drawn]) if space.finite or not items.merged else _middles(items, drawn))
        reach.append(reach_of(items, sites[-1], run))
        waiting &= reach[-1].sum(axis=0) == 0
        waiting[drawn] = False
    return np.concatenate(sites), sparse.vstack(reach, format="csr")


def _middles(items: Items, chosen: np.ndarray) -> Centers:
    """The plain mean of each chosen item's rows."""
    members = items.members[chosen]
    sums = members @ items.rows.points
    return np.asarray(sums.toarray() if sparse.issparse(sums) else sums) / np.diff(members.indptr)[:, None]


def cover(items: Items, fixed: Centers, goal: int, effort: float, seed: int, run: Run) -> Centers:
    """The fixed centres and as few more as were found to reach the items; the search stops at `goal` in all.

    Items that no site was found to reach are left out.
    """
    needy = reach_of(items, fixed, run).sum(axis=0) == 0 if len(fixed) else np.ones(len(items), bool)
    sites, reach = _sites_to_try(items, needy, np.random.default_rng(seed), run)
    reach = sparse.csr_array(reach[:, np.flatnonzero(needy & (reach.sum(axis=0) > 0))])
    chosen = _least_cover(reach, goal - len(fixed), effort, run) if reach.nnz else np.zeros(0, int)
    return np.concatenate([fixed.reshape(-1, *sites.shape[1:]), sites[chosen]]).astype(sites.dtype)
