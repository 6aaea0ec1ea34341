"""The constraints on particular rows: those that stay together or apart, near their centre, or connected."""

import math
from abc import abstractmethod
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import KW_ONLY, dataclass, fields
from typing import Any, ClassVar

import narwhals as nw
import numpy as np
from scipy import sparse

from equiclust.constraints.attributes import Attributes
from equiclust.constraints.base import Constraint
from equiclust.constraints.groups import as_array, is_missing
from equiclust.constraints.limits import Census, Limit, Measure
from equiclust.constraints.links import Links, all_pairs, as_pairs, extra_pieces, pairs_text, pieces, within_rows
from equiclust.constraints.soft import Soft, unwrapped
from equiclust.storage.values import storable

# A distance that is computed in two ways can differ by a few units in its last place.
DISTANCE_ROUNDING = 1e-12
# The pairs of `Soft(Together(column))` grow with the square of the rows, so it refuses more than this many.
_MOST_SOFT_PAIRS = 5_000_000


@dataclass(frozen=True, eq=False)
class Labelling:
    """Each row's cluster, or -1 if it is left out; and where they are known, its distance to that cluster's centre."""

    labels: np.ndarray
    n_clusters: int
    distances: np.ndarray | None = None

    def count(self, rows: np.ndarray) -> np.ndarray:
        """How many of these rows each cluster holds."""
        own = self.labels[rows]
        return np.bincount(own[own >= 0], minlength=self.n_clusters)


@dataclass(frozen=True, repr=False, eq=False)
class Relation(Constraint):
    """A rule that no sum over a cluster's rows can state. Its settings may be large arrays."""

    # What an audit calls this rule's figure.
    _measured: ClassVar[Measure]

    def __post_init__(self) -> None:
        self._validate()

    def _key(self) -> tuple:
        values = (getattr(self, field.name) for field in fields(self))
        return type(self), *(_edges(each).tobytes() if hasattr(each, "shape") else each for each in values)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Relation) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())

    def _limits(self, census: Census, n_clusters: int) -> Iterator[Limit]:
        return iter(())

    @property
    def _names_rows(self) -> bool:
        return any(hasattr(getattr(self, field.name), "shape") for field in fields(self))

    @abstractmethod
    def _links(self, n_rows: int, attributes: Attributes) -> Links:
        """What this rule asks of a data set."""

    def _soft_links(self, n_rows: int, attributes: Attributes) -> Links:
        """What this rule asks when it is inside a `Soft`, where each broken link is one unit of breach."""
        return self._links(n_rows, attributes)

    @abstractmethod
    def _broken(self, links: Links, labelling: Labelling) -> np.ndarray:
        """A line for each unit of breach, with the position of its row or its two rows."""

    def _measure(self, links: Links, labelling: Labelling) -> tuple[Limit, np.ndarray]:
        """For the audit: this rule's limit, and each cluster's figure."""
        return Limit(self._measured, {}, upper=0), labelling.count(self._broken(links, labelling)[:, 0])


def _edges(graph: Any) -> np.ndarray:
    return np.column_stack(graph.nonzero()).astype(np.int64) if sparse.issparse(graph) else graph


@storable
@dataclass(frozen=True, repr=False, eq=False)
class Together(Relation):
    """Some rows share a cluster (must-link): all with one value of a column, or the two rows of each pair.

    Args:
        column: the name of a column of `attributes`, such as a household's number. A missing value binds nothing.
        pairs: pairs of row positions.

    Examples:
        >>> import equiclust as eq
        >>> homes = {"home": ["a", "a", "b"]}
        >>> eq.audit([0, 1, 1], constraints=eq.Together("home"), attributes=homes).ok
        False
    """

    _measured: ClassVar[Measure] = "split"

    column: Any = None
    _: KW_ONLY
    pairs: Any = None

    def __repr__(self) -> str:
        return f"Together({self.column!r})" if self.pairs is None else f"Together(pairs={pairs_text(self.pairs)})"

    def _validate(self) -> None:
        if not isinstance(self.column, Hashable) or isinstance(self.column, tuple):
            raise ValueError("Together takes the name of one column of attributes. For pairs, use Together(pairs=).")
        if (self.column is None) == (self.pairs is None):
            raise ValueError("Together needs a column or pairs=, and not both. List two of them to ask for both.")
        if self.pairs is not None:
            object.__setattr__(self, "pairs", as_pairs(self.pairs, "Together"))

    def _links(self, n_rows: int, attributes: Attributes) -> Links:
        if self.pairs is not None:
            return Links(together=within_rows(self.pairs, n_rows, "Together"))
        codes, rows = self._values(attributes)
        _, first, positions = np.unique(codes, return_index=True, return_inverse=True)
        pairs = np.column_stack([rows[first[positions]], rows])
        return Links(together=pairs[pairs[:, 0] != pairs[:, 1]])

    def _soft_links(self, n_rows: int, attributes: Attributes) -> Links:
        """Every pair within a value counts, where the hard rule needs only enough pairs to join its rows."""
        if self.pairs is not None:
            return self._links(n_rows, attributes)
        codes, rows = self._values(attributes)
        sizes = np.bincount(codes)
        if (count := int(sizes @ (sizes - 1)) // 2) > _MOST_SOFT_PAIRS:
            raise ValueError(
                f"Soft({self!r}) counts every pair of rows with the same value. That is {count:,} pairs here, and at "
                f"most {_MOST_SOFT_PAIRS:,} are taken. Keep the rule hard, or give the pairs that matter as pairs=."
            )
        return Links(together=rows[all_pairs(codes)])

    def _values(self, attributes: Attributes) -> tuple[np.ndarray, np.ndarray]:
        """A code for the value of each row that has one, and those rows."""
        distinct, codes = attributes.distinct(self.column, self)
        rows = np.flatnonzero(~np.fromiter(map(is_missing, distinct), bool, len(distinct))[codes])
        return codes[rows], rows

    def _broken(self, links: Links, labelling: Labelling) -> np.ndarray:
        ends = labelling.labels[links.together]
        return links.together[ends[:, 0] != ends[:, 1]]

    def _measure(self, links: Links, labelling: Labelling) -> tuple[Limit, np.ndarray]:
        """A split pair counts in the clusters of both its rows."""
        return Limit(self._measured, {}, upper=0), labelling.count(self._broken(links, labelling).ravel())


@storable
@dataclass(frozen=True, repr=False, eq=False)
class Apart(Relation):
    """The two rows of each pair are in different clusters (cannot-link).

    Args:
        pairs: pairs of row positions.

    Examples:
        >>> import equiclust as eq
        >>> eq.audit([0, 1, 0], constraints=eq.Apart([(0, 1), (1, 2)])).ok
        True
    """

    _measured: ClassVar[Measure] = "clashes"

    pairs: Any

    def __repr__(self) -> str:
        return f"Apart({pairs_text(self.pairs)})"

    def _validate(self) -> None:
        object.__setattr__(self, "pairs", as_pairs(self.pairs, "Apart"))

    def _links(self, n_rows: int, attributes: Attributes) -> Links:
        return Links(apart=within_rows(self.pairs, n_rows, "Apart"))

    def _broken(self, links: Links, labelling: Labelling) -> np.ndarray:
        ends = labelling.labels[links.apart]
        return links.apart[(ends[:, 0] == ends[:, 1]) & (ends[:, 0] >= 0)]


@storable
@dataclass(frozen=True, repr=False, eq=False)
class Radius(Relation):
    """Every row is within a distance of its cluster's centre.

    With k-means or k-median, a centre leaves its cluster's mean or median as far as that takes.

    Args:
        max: the distance, as the metric measures it, and never squared. For "haversine" it is in radians: 25 km is
            25 / 6371.

    Examples:
        >>> import equiclust as eq
        >>> model = eq.FairKMedoids("auto", constraints=eq.Radius(1.5)).fit([[0], [1], [2], [10]])
        >>> model.n_clusters_
        2
    """

    _measured: ClassVar[Measure] = "radius"

    max: Any

    def _validate(self) -> None:
        if getattr(self.max, "shape", None) == ():
            object.__setattr__(self, "max", self.max.item())
        self._require_one("max", "a distance of 0 or more", 0, math.inf)

    def _links(self, n_rows: int, attributes: Attributes) -> Links:
        return Links(radius=float(self.max))

    def _distances(self, labelling: Labelling) -> np.ndarray:
        """Each row's distance to its centre, and 0 for a row that is left out."""
        if labelling.distances is None:
            raise ValueError(
                f"Auditing {self!r} needs each row's distance to its centre. Pass distances=model.transform(X)."
            )
        return np.where(labelling.labels >= 0, labelling.distances, 0.0)

    def _broken(self, links: Links, labelling: Labelling) -> np.ndarray:
        return np.flatnonzero(self._distances(labelling) > links.radius * (1 + DISTANCE_ROUNDING))[:, None]

    def _measure(self, links: Links, labelling: Labelling) -> tuple[Limit, np.ndarray]:
        farthest = np.zeros(labelling.n_clusters)
        np.maximum.at(farthest, labelling.labels, self._distances(labelling))
        on_the_edge = (farthest > links.radius) & (farthest <= links.radius * (1 + DISTANCE_ROUNDING))
        return Limit("radius", {}, upper=self.max), np.where(on_the_edge, links.radius, farthest)


@storable
@dataclass(frozen=True, repr=False, eq=False)
class Connected(Relation):
    """Every cluster is one piece of a graph: any two of its rows are joined by a path of neighbours inside it.

    Args:
        neighbors: a sparse rows × rows matrix that is not 0 where two rows are neighbours, or pairs of row positions.
            Direction does not matter.

    Examples:
        >>> import equiclust as eq
        >>> street = eq.Connected([(0, 1), (1, 2)])
        >>> eq.audit([0, 1, 0], constraints=street).ok
        False
    """

    _measured: ClassVar[Measure] = "pieces"

    neighbors: Any

    def __repr__(self) -> str:
        return f"Connected({pairs_text(_edges(self.neighbors))})"

    def _validate(self) -> None:
        given = nw.from_native(self.neighbors, eager_only=True, pass_through=True)
        shape: Any = getattr(given, "shape", ())
        square = len(shape) == 2 and shape[0] == shape[1]
        if sparse.issparse(given) and not square:
            raise ValueError(f"Connected takes a square matrix, rows × rows; got one of shape {shape}.")
        if sparse.issparse(given) or (square and (shape[0] != 2 or as_array(given).dtype == bool)):
            graph = sparse.csr_array(sparse.csr_array(given if sparse.issparse(given) else as_array(given)) != 0)
        else:
            graph = as_pairs(self.neighbors, "Connected")
        object.__setattr__(self, "neighbors", graph)

    def _links(self, n_rows: int, attributes: Attributes) -> Links:
        if sparse.issparse(self.neighbors) and self.neighbors.shape[0] != n_rows:
            raise ValueError(
                f"Connected has a matrix for {self.neighbors.shape[0]:,} rows, but the data has {n_rows:,}. "
                "Give one with a row and a column for each row of data."
            )
        return Links(neighbors=within_rows(_edges(self.neighbors), n_rows, "Connected"))

    def _broken(self, links: Links, labelling: Labelling) -> np.ndarray:
        assert links.neighbors is not None
        return extra_pieces(links.neighbors, labelling.labels)[:, None]

    def _measure(self, links: Links, labelling: Labelling) -> tuple[Limit, np.ndarray]:
        assert links.neighbors is not None
        return Limit("pieces", {}, upper=1), pieces(links.neighbors, labelling.labels, labelling.n_clusters)


def links_of(constraints: Sequence[Constraint], n_rows: int, attributes: Attributes) -> list[tuple[Relation, Links]]:
    return [(each, each._links(n_rows, attributes)) for each in constraints if isinstance(each, Relation)]


def soft_links_of(constraints: Sequence[Constraint], n_rows: int, attributes: Attributes) -> list[tuple[Soft, Links]]:
    softs = (each for each in constraints if isinstance(each, Soft) and is_relation(each))
    return [(soft, soft.rule._soft_links(n_rows, attributes)) for soft in softs]


def is_relation(constraint: Constraint) -> bool:
    """Whether this is a rule on particular rows, hard or soft."""
    return isinstance(unwrapped(constraint), Relation)


def require_in_memory(constraints: tuple[Constraint, ...]) -> None:
    """Refuse relations for rows that lie in chunks."""
    for each in filter(is_relation, constraints):
        raise ValueError(
            f"{each!r} needs all rows in memory, and these are in partitions. Pass X.compute(), or leave it out."
        )
