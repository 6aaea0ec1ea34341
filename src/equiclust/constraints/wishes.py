"""The constraints that say where single rows go: to a given cluster, or to the cluster of one of their partners."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, ClassVar

import numpy as np

from equiclust._row_names import row_name
from equiclust.constraints.attributes import Attributes
from equiclust.constraints.groups import is_missing
from equiclust.constraints.limits import Limit, Measure
from equiclust.constraints.links import FREE, Links, as_pairs, pairs_text, within_rows
from equiclust.constraints.relations import Labelling, Relation
from equiclust.storage.values import storable


@storable
@dataclass(frozen=True, repr=False, eq=False)
class Pin(Relation):
    """A row goes to the cluster whose number a column gives. `Soft(Pin("old"))` makes the fewest changes to a plan.

    Args:
        column: the name of a column of `attributes`, with clusters' numbers from 0. A missing value or -1 binds
            nothing. A soft pin may name a cluster that no longer exists, and is then always broken.

    Examples:
        >>> import equiclust as eq
        >>> eq.audit([0, 1, 1], constraints=eq.Pin("desk"), attributes={"desk": [0, None, 0]}).ok
        False
    """

    _measured: ClassVar[Measure] = "moved"

    column: Any

    def __repr__(self) -> str:
        return f"Pin({self.column!r})"

    def _validate(self) -> None:
        if not isinstance(self.column, Hashable) or isinstance(self.column, tuple) or self.column is None:
            raise ValueError("Pin takes the name of one column. Pass its values to fit as attributes=.")

    def _links(self, n_rows: int, attributes: Attributes) -> Links:
        distinct, codes = attributes.distinct(self.column, self)
        for code, value in enumerate(distinct):
            if not (is_missing(value) or (isinstance(value, Real) and -1 <= float(value) < 2**31 and not value % 1)):
                row = row_name(int(np.argmax(codes == code)))
                raise ValueError(
                    f"Column {self.column!r} of attributes has {value!r:.40} in {row}. "
                    "Pin takes clusters' numbers, counted from 0, and a missing value for a row that is free."
                )
        return Links(pins=np.array([FREE if is_missing(value) else value for value in distinct], np.int64)[codes])

    def _links_among(self, clusters: Sequence[Hashable], attributes: Attributes) -> Links:
        """For an audit, whose clusters may have any names. A name that no cluster has is beyond the last."""
        distinct, codes = attributes.distinct(self.column, self)
        known: dict[Any, int] = {FREE: FREE} | {name: position for position, name in enumerate(clusters)}
        pins = [FREE if is_missing(value) else known.get(value, len(clusters)) for value in distinct]
        return Links(pins=np.array(pins, np.int64)[codes])

    def _broken(self, links: Links, labelling: Labelling) -> np.ndarray:
        assert links.pins is not None
        return np.flatnonzero((links.pins != FREE) & (links.pins != labelling.labels))[:, None]

    def _measure(self, links: Links, labelling: Labelling) -> tuple[Limit, np.ndarray]:
        """A broken pin counts in the cluster that the row is in, or if it is left out, in the one it is pinned to."""
        assert links.pins is not None
        rows, k = self._broken(links, labelling)[:, 0], labelling.n_clusters
        clusters = np.where(labelling.labels[rows] >= 0, labelling.labels[rows], np.minimum(links.pins[rows], k - 1))
        return Limit(self._measured, {}, upper=0), np.bincount(clusters, minlength=k)


@storable
@dataclass(frozen=True, repr=False, eq=False)
class WithOneOf(Relation):
    """Each row that is first in some pairs shares a cluster with at least one of the second rows of those pairs.

    Args:
        pairs: pairs of row positions, each a row and one of its possible partners.

    Examples:
        >>> import equiclust as eq
        >>> a_friend = eq.WithOneOf([(0, 1), (0, 2)])
        >>> eq.audit([0, 1, 0], constraints=a_friend).ok, eq.audit([0, 1, 1], constraints=a_friend).ok
        (True, False)
    """

    _measured: ClassVar[Measure] = "alone"

    pairs: Any

    def __repr__(self) -> str:
        return f"WithOneOf({pairs_text(self.pairs)})"

    def _validate(self) -> None:
        pairs = as_pairs(self.pairs, "WithOneOf")
        if len(own := pairs[pairs[:, 0] == pairs[:, 1], 0]):
            raise ValueError(f"WithOneOf has {row_name(int(own[0]))} as its own partner. Remove that pair.")
        object.__setattr__(self, "pairs", pairs)

    def _links(self, n_rows: int, attributes: Attributes) -> Links:
        return Links(with_one_of=(within_rows(self.pairs, n_rows, "WithOneOf"),))

    def _broken(self, links: Links, labelling: Labelling) -> np.ndarray:
        (pairs,) = links.with_one_of
        own, partner = labelling.labels[pairs].T
        return np.setdiff1d(pairs[own >= 0, 0], pairs[own == partner, 0])[:, None]
