"""What the command line knows of each kind of constraint. The entries themselves are in `constraints.py`."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

Settings = Iterator[tuple[str, dict[str, Any]]]


@dataclass(frozen=True)
class Kind:
    """What the command line has to know of a constraint.

    Attributes:
        name: its class in `equiclust`. In lower case, its table in a TOML file.
        flags: the function that turns its flags into settings.
        on_groups: whether it is about the groups of protected columns, and `group_columns` the setting that picks some.
        by_group: its settings that may have a value for each group.
        protects: whether the `columns` that it names become protected ones, if they are not.
        colours: whether those hold the colours of a chromatic rule, of which there may be any number. Other
            constraints then leave those columns alone.
        amounts: its setting that names a column of numbers, and `keys` one that names a column of any values.
        clusters: its setting that names a column whose values are clusters.
        by_cluster: its settings that may have a value for each cluster, each with the value that means no bound.
        site_amounts: its settings that may name a column of numbers in the table of sites.
        site_keys: its setting that names a column of any values there.
        pairs: its setting that holds pairs of rows. Users give a file of them, in TOML a list, or columns `named_in`.
        distance: its setting that is a distance, which users give in kilometres for places on the Earth.
        cost: its setting that is in units of the cost, which users give as the summary shows the cost.
        weight: its setting that is a number of rows or a weight, which users may give as a percentage of all.
        defaults: settings that users may leave out, though the class needs them.
        own: settings that the command line acts on itself, and the class does not take.
        needs_memory: whether it needs the whole table in memory.
    """

    name: str
    flags: Callable[..., Settings]
    on_groups: bool = False
    group_columns: str = "columns"
    by_group: tuple[str, ...] = ()
    protects: bool = False
    colours: bool = False
    amounts: str | None = None
    keys: str | None = None
    clusters: str | None = None
    by_cluster: Mapping[str, float | None] = field(default_factory=dict)
    site_amounts: tuple[str, ...] = ()
    site_keys: str | None = None
    pairs: str | None = None
    distance: str | None = None
    cost: str | None = None
    weight: str | None = None
    defaults: Mapping[str, Any] = field(default_factory=dict)
    own: tuple[str, ...] = ()
    needs_memory: bool = False


KINDS: dict[str, Kind] = {}


def kind(name: str, **facts: Any) -> Callable[[Callable[..., Settings]], Kind]:
    return lambda entry: KINDS.setdefault(name.lower(), Kind(name, entry, **facts))
