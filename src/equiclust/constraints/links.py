"""Rules on particular rows, as the solvers and the audit take them: pairs, neighbours, a radius and pins."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from equiclust._errors import InfeasibleError
from equiclust._row_names import row_name
from equiclust.constraints.groups import as_array

# Among pins, a row that may go to any cluster.
FREE = -1


def _no_pairs() -> np.ndarray:
    return np.zeros((0, 2), np.int64)


@dataclass(frozen=True, eq=False)
class Links:
    """Pairs are arrays of two columns that hold positions of rows.

    Attributes:
        together: the two rows share a cluster (must-link).
        apart: they do not (cannot-link).
        neighbors: each cluster is one piece of the graph with these edges. None if that is not asked.
        radius: no row is farther than this from its centre.
        with_one_of: for each such rule, pairs of a row and a partner. The row is with at least one of its partners.
        pins: each row's cluster, or FREE. None if no row is pinned by any rule.
    """

    together: np.ndarray = field(default_factory=_no_pairs)
    apart: np.ndarray = field(default_factory=_no_pairs)
    neighbors: np.ndarray | None = None
    radius: float = math.inf
    with_one_of: tuple[np.ndarray, ...] = ()
    pins: np.ndarray | None = None

    @classmethod
    def joined(cls, links: Iterable["Links"]) -> "Links":
        """All that the links ask together. At most one of them has neighbours."""
        listed = [cls(), *links]
        graphs = [each.neighbors for each in listed if each.neighbors is not None]
        together, apart = (np.concatenate([getattr(each, name) for each in listed]) for name in ("together", "apart"))
        radius = min(each.radius for each in listed)
        with_one_of = tuple(pairs for each in listed for pairs in each.with_one_of if len(pairs))
        pins = _joined_pins([each.pins for each in listed if each.pins is not None])
        return cls(together, apart, graphs[0] if graphs else None, radius, with_one_of, pins)

    def __bool__(self) -> bool:
        paired = len(self.together) or len(self.apart) or self.with_one_of
        return bool(paired or self.neighbors is not None or self.radius < math.inf or self.pins is not None)


class SoftLinks(NamedTuple):
    """The links of one soft relation, and what each broken one adds to the objective, in the engine's units.

    With no price, each broken link adds 1 to `Score.breach`.
    """

    links: Links
    price: float | None


def _joined_pins(listed: list[np.ndarray]) -> np.ndarray | None:
    if not listed:
        return None
    pins = np.max(listed, axis=0)
    for own in listed:
        if (differs := (own != FREE) & (own != pins)).any():
            row = int(differs.argmax())
            raise InfeasibleError(
                f"{row_name(row, capital=True)} is pinned to both cluster {own[row]} and cluster {pins[row]}. "
                "Remove one of the pins, or make it soft."
            )
    return pins if (pins != FREE).any() else None


def pairs_text(pairs: np.ndarray) -> str:
    """A few pairs in full, or the number of many."""
    return f"<{len(pairs):,} pairs>" if len(pairs) > 4 else repr([tuple(pair) for pair in pairs.tolist()])


def all_pairs(codes: np.ndarray) -> np.ndarray:
    """Every pair of positions that hold the same code."""
    order = np.argsort(codes, kind="stable")
    ordered, positions = codes[order], np.arange(len(codes))
    later = np.searchsorted(ordered, ordered, side="right") - positions - 1
    first = np.repeat(positions, later)
    second = first + 1 + np.arange(len(first)) - np.repeat(np.cumsum(later) - later, later)
    return np.column_stack([order[first], order[second]])


def as_pairs(pairs: Any, owner: str) -> np.ndarray:
    """Checked pairs of positions, as an array that cannot be changed."""
    wanted = f"{owner} takes pairs of row positions, such as [(0, 5), (2, 7)]"
    try:
        given = as_array(pairs) if hasattr(pairs, "shape") else np.array(list(pairs))
        given = np.array(given.tolist()) if given.dtype == object else given
    except (TypeError, ValueError):
        raise ValueError(f"{wanted}; got {pairs!r:.60}.") from None
    if not given.size:
        given = _no_pairs()
    if given.ndim != 2 or given.shape[1] != 2:
        raise ValueError(f"{wanted}; got an array of shape {given.shape}.")
    if given.dtype.kind not in "iuf" or not ((given >= 0) & (given < 2**62) & (np.floor(given) == given)).all():
        raise ValueError(f"{wanted}. Positions are whole numbers that count from 0, and not names or ids.")
    checked = given.astype(np.int64)
    checked.flags.writeable = False
    return checked


def within_rows(pairs: np.ndarray, n_rows: int, owner: str) -> np.ndarray:
    if len(pairs) and pairs.max() >= n_rows:
        first, second = pairs[pairs.max(axis=1).argmax()]
        raise ValueError(
            f"{owner} has the pair ({first}, {second}), but the {n_rows:,} rows are at positions 0 to {n_rows - 1:,}. "
            "Give positions in this data, counted from 0."
        )
    return pairs


def graph_of(pairs: np.ndarray, n_nodes: int) -> sparse.csr_array:
    """The symmetric graph with these edges, each once, and no loops."""
    first, second = pairs[pairs[:, 0] != pairs[:, 1]].T
    entries = np.ones(2 * len(first), bool), (np.r_[first, second], np.r_[second, first])
    return sparse.csr_array(entries, shape=(n_nodes, n_nodes))


def components(pairs: np.ndarray, n_nodes: int) -> np.ndarray:
    """Each node's connected component, numbered in the order of their first nodes."""
    return connected_components(graph_of(pairs, n_nodes), directed=False)[1]


def _piece_of_row(neighbors: np.ndarray, labels: np.ndarray) -> np.ndarray:
    return components(neighbors[labels[neighbors[:, 0]] == labels[neighbors[:, 1]]], len(labels))


def pieces(neighbors: np.ndarray, labels: np.ndarray, n_clusters: int) -> np.ndarray:
    """How many connected pieces each cluster is in. Rows with the label -1 are in none."""
    firsts = np.unique(_piece_of_row(neighbors, labels), return_index=True)[1]
    return np.bincount(labels[firsts][labels[firsts] >= 0], minlength=n_clusters)


def extra_pieces(neighbors: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """The first row of each connected piece of a cluster, apart from the cluster's largest piece."""
    _, firsts, sizes = np.unique(_piece_of_row(neighbors, labels), return_index=True, return_counts=True)
    firsts = firsts[np.lexsort((-sizes, labels[firsts]))]
    own = labels[firsts]
    return np.sort(firsts[1:][(own[1:] == own[:-1]) & (own[1:] >= 0)])
