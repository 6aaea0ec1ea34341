"""The clusters' names: from --names, the pins, an old plan or the sites. The engine knows only their positions."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import count, islice

import numpy as np
import polars as pl

from equiclust._words import counted
from equiclust.cli.tables import Table, TableError
from equiclust.cli.tables.categories import encode, known_positions, name_categories, positions_among, spellings_of
from equiclust.cli.tables.numbers import as_text
from equiclust.cli.tables.table import listing, quoted
from equiclust.constraints.aims import LEFT_OUT
from equiclust.constraints.groups import suggestion
from equiclust.report.findings import OldPlan

# How a column of clusters may spell the label of a row that has none, besides leaving it blank.
NO_CLUSTER = ["-1", "-1.0"]


def is_number(name: str) -> bool:
    """Whether a name is a whole number, written so that nothing is lost if it is stored as one."""
    return bool(re.fullmatch(r"0|-?[1-9][0-9]{0,14}", name))


def split_cluster_names(text: str | None) -> list[str]:
    """The value of --names."""
    names = [] if text is None else [name.strip() for name in text.split(",")]
    if "" in names or str(LEFT_OUT) in names:
        raise ValueError(f"--names takes a name for each cluster, as in 4A,4B, and none may be blank or -1: {text!r}.")
    if len(name_categories("", spellings_of(pl.Series(names, dtype=pl.String)))[0]) < len(names):
        raise ValueError(f"--names has a name twice, whatever its case, in {text!r}. Give each cluster its own.")
    return names


@dataclass(frozen=True, eq=False)
class ClusterColumn:
    """A column whose cells name clusters: pins, or an old plan.

    Attributes:
        typed: the column as the rule spells it.
        is_plan: whether it is an old plan, whose clusters need not all survive.
        names: its different values, in natural order.
        codes: each kept row's position among them, or -1 for a blank.
    """

    typed: str
    asker: str
    is_plan: bool
    names: tuple[str, ...]
    codes: np.ndarray
    notices: Sequence[str]

    @classmethod
    def read(cls, table: Table, kept: np.ndarray, typed: str, asker: str, is_plan: bool) -> "ClusterColumn":
        column = table.resolve(typed, asker)
        text = as_text(table, column).filter(kept)
        filled = (~text.is_in(NO_CLUSTER)).fill_null(False)
        names, notices = name_categories(column, spellings_of(text.filter(filled)))
        codes = np.full(len(text), LEFT_OUT)
        if names:
            codes[filled.to_numpy()] = encode(text.filter(filled), names)
        else:
            notices.append(f"{asker} binds nothing, since column {column!r} is empty.")
        return cls(typed, asker, is_plan, names, codes, notices)

    @property
    def largest_first(self) -> list[str]:
        sizes = np.bincount(self.codes[self.codes >= 0], minlength=len(self.names))
        return [self.names[at] for at in np.argsort(-sizes, kind="stable")]


@dataclass(frozen=True, eq=False)
class Naming:
    """What the clusters are called, as far as that is known before the search.

    Attributes:
        names: those of the first clusters.
        k: the number of clusters, or None if the search chooses it.
        by_sites: whether each cluster takes the name of its site. Those in `names` are then fixed centres.
        pins: for each column that names clusters, every row's cluster as a position, or NaN.
        plan: which of those columns is the old plan.
        gone: the clusters of the old plan that do not survive. Their positions start at `first_gone`.
    """

    names: Sequence[str] = ()
    k: int | None = None
    by_sites: bool = False
    pins: Mapping[str, np.ndarray] = field(default_factory=dict)
    plan: str | None = None
    gone: Sequence[str] = ()
    first_gone: int = 0
    notices: Sequence[str] = ()

    @classmethod
    def of(
        cls, names: Sequence[str], k: int | None, columns: Sequence[ClusterColumn], *, by_sites: bool = False
    ) -> "Naming":
        """The naming in which the first clusters have these names."""
        gone: list[str] = []
        pins, notices = {}, [notice for column in columns for notice in column.notices]
        first_gone = k or max((len(column.codes) for column in columns), default=0)
        for column in columns:
            positions = positions_among(column.names, names)
            if are_positions(column.names, names):
                positions = np.array(list(map(int, column.names)))
                notices.append(f"The numbers in {column.typed!r} are read as positions from 0 among {listing(names)}.")
            for at in np.flatnonzero(positions < 0).tolist():
                name = column.names[at]
                if not column.is_plan:
                    problem = f"{column.asker}: column {column.typed!r} has {quoted(name)}, which is not a cluster."
                    raise TableError(f"{problem} {suggestion(name, names)} To name the clusters, give --names.")
                positions[at] = first_gone + len(gone)
                gone.append(name)
            pins[column.typed] = np.append(positions, np.nan)[column.codes]
        if gone:
            notices.append(f"The new plan has no cluster {listing(gone)}, so the rows there must change.")
        plan = next((column.typed for column in columns if column.is_plan), None)
        return cls(names, k, by_sites, pins, plan, gone, first_gone, notices)

    def all_names(self, k: int) -> list[str]:
        """A name for each of k clusters. Those that have none yet get a number or "new 1"."""
        return [*self.names[:k], *islice(_fresh_names([*self.names, *self.gone]), max(k - len(self.names), 0))]

    def old_plan(self, k: int) -> OldPlan | None:
        if self.plan is None:
            return None
        old, unused = np.nan_to_num(self.pins[self.plan], nan=LEFT_OUT).astype(np.int64), self.names[k:]
        labels = np.where(old >= self.first_gone, old - self.first_gone + k + len(unused), old)
        return OldPlan(labels, [*unused, *self.gone])

    def in_order(self, by_name: Mapping[str, float], unbounded: float | None, asker: str) -> list[float | None]:
        """A setting that goes by the clusters' names, as a list. Others get `unbounded`, unless that is None."""
        if self.k is None:
            raise ValueError(f"{asker} has a value for each cluster, so give -k as a number.")
        names = self.all_names(self.k)
        values: list[float | None] = [unbounded] * self.k
        for (name, value), at in zip(by_name.items(), positions_among(list(by_name), names).tolist(), strict=True):
            if at < 0:
                hint = suggestion(name, names) if self.names else "Name them with --names."
                raise ValueError(f"{asker}: no cluster is called {name!r}. {hint}")
            values[at] = value
        if None in values:
            raise ValueError(f"{asker} gives no part to the cluster {names[values.index(None)]!r}. Give each one.")
        return values


def are_positions(values: Sequence[str], names: Sequence[str]) -> bool:
    """Whether a column has the numbers 0, 1, 2 and so on for clusters that are now given names."""
    numbered = bool(values) and all(is_number(value) and 0 <= int(value) < len(names) for value in values)
    return numbered and not any(map(is_number, names))


def _fresh_names(taken: Sequence[str]) -> Iterator[str]:
    if all(map(is_number, taken)):
        return map(str, count(max(map(int, taken), default=-1) + 1))
    return (name for number in count(1) if (name := f"new {number}") not in taken)


def _with_new(names: Sequence[str], more: Sequence[str]) -> list[str]:
    return [*names, *(name for name, at in zip(more, positions_among(more, names), strict=True) if at < 0)]


def _pinned_and_old(columns: Sequence[ClusterColumn], given: Sequence[str]) -> tuple[list[str], list[str]]:
    """The clusters that the pins name, and those of the old plans from the largest down."""
    pinned: list[str] = []
    old: list[str] = []
    for column in columns:
        if are_positions(column.names, given):
            continue
        if column.is_plan:
            old = _with_new(old, column.largest_first)
        else:
            pinned = _with_new(pinned, column.names)
    return pinned, old


def choose_names(given: Sequence[str], k: int | None, columns: Sequence[ClusterColumn]) -> list[str]:
    """Those of --names, then the clusters that rows are pinned to, then the largest of the old plan.

    A pin for which there is no room is left out, and `Naming.of` then refuses it.
    """
    if k is not None and len(given) > k:
        raise ValueError(f"--names has {counted(len(given), 'name')}, but -k is {k:,}. Give at most one for each.")
    pinned, old = _pinned_and_old(columns, given)
    if given and old and len(given) == k and (positions_among(old, given) < 0).all():
        raise ValueError(
            f"--names has none of the old plan's clusters, {listing(old)}. Keep the names of those that stay."
        )
    if not (given or old) and all(is_number(name) and 0 <= int(name) < (k or len(columns[0].codes)) for name in pinned):
        return [str(number) for number in range(max(map(int, pinned), default=-1) + 1)]
    if k is not None and not (given or old) and len(pinned) > k:
        raise ValueError(f"The pins name {len(pinned):,} clusters, {listing(pinned)}, but -k is {k:,}. Raise it.")
    # A pin never displaces a cluster of the old plan: a name that the plan lacks is more likely misspelt.
    stays = set(positions_among(pinned, old).tolist())
    first = [name for at, name in enumerate(old) if at in stays]
    if k is None:
        return _with_new(_with_new(given, pinned), old)
    names = _with_new(_with_new(_with_new(given, first), old), pinned)[:k]
    return [*given, *name_categories("", spellings_of(pl.Series(names[len(given) :], dtype=pl.String)))[0]]


def choose_sites(
    sites: Sequence[str], fixed: Sequence[int], k: int | None, columns: Sequence[ClusterColumn]
) -> list[int]:
    """The sites that must be centres, as positions: the `fixed` ones, those of the pins, and the old plan's largest."""
    pinned, old = _pinned_and_old(columns, ())
    needed = known_positions(
        pinned, sites, lambda name: f"A row is pinned to {quoted(name)}, which is not a site."
    ).tolist()
    wanted = positions_among(old, sites).tolist()
    if k is not None and needed and len({*fixed, *needed}) > k:
        raise ValueError(f"The pins and --fixed need {len({*fixed, *needed}):,} sites, but -k is {k:,}. Raise it.")
    return list(dict.fromkeys([*fixed, *needed, *(at for at in wanted if at >= 0)]))[: k and max(k, len(fixed))]
