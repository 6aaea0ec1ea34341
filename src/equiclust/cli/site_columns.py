"""What rules read about sites: capacities, opening costs and groups, from the table that lists the sites."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import polars as pl

from equiclust.cli.rules import Rule
from equiclust.cli.tables import Table, TableError
from equiclust.cli.tables.categories import encode, known_positions, name_categories, spellings_of
from equiclust.cli.tables.numbers import as_text, read_numbers


@dataclass(frozen=True, eq=False)
class SiteColumns:
    """The table of sites, and the columns that rules have asked for so far.

    Attributes:
        table: that of --candidates, or the input where the centres are rows. None if there is neither.
        rows: each site's row in the table.
        offered: whether the sites are listed apart from the rows.
        names: what those sites are called, if each has a name of its own.
        unlisted: how many more sites come from --fixed.
        columns: the engine's `site_attributes`. A saved model brings its own, with an entry for each cluster.
    """

    table: Table | None = None
    rows: np.ndarray | None = None
    offered: bool = False
    names: Sequence[str] | None = None
    unlisted: int = 0
    columns: dict[Any, np.ndarray] = field(default_factory=dict)

    @property
    def source(self) -> str:
        return "--candidates" if self.table is None else self.table.name

    def settings_of(self, rule: Rule, cost_unit: float) -> dict[str, Any]:
        """Read the columns that a rule names. Returns the settings that change, spelled as the table has them."""
        kind, changed = rule.kind, dict[str, Any]()
        for key in kind.site_amounts:
            if isinstance(typed := rule.settings.get(key), str):
                changed[key] = self._amounts(typed, rule.title, cost_unit if key == kind.cost else 1.0)
        if kind.site_keys:
            column, groups = self._groups(str(rule.settings[kind.site_keys]), rule.title)
            changed[kind.site_keys] = column
            for side in ("min", "max"):
                if isinstance(by_group := rule.settings.get(side), Mapping):
                    positions = known_positions(
                        list(by_group), groups, lambda name: f"{rule.title}: no site's {column} is {name!r}."
                    )
                    changed[side] = {groups[at]: bound for at, bound in zip(positions, by_group.values(), strict=True)}
        return changed

    def column_of(self, by_name: Mapping[str, float], unbounded: float, title: str) -> str:
        """Add a column from bounds that go by the sites' names, and return its name."""
        names = self.names or ()
        values = np.full(len(names) + self.unlisted, unbounded, np.float64)
        positions = known_positions(list(by_name), names, lambda name: f"The {title}: no site is called {name!r}.")
        values[positions] = list(by_name.values())
        self.columns[title] = values
        return title

    def _find(self, typed: str, asker: str) -> tuple[Table, str]:
        if self.table is None:
            raise TableError(
                f"{asker} has {typed!r}, which is not a number. If it is a column of the sites, give their table with "
                "--candidates FILE, or give --medoids to pick the centres among the rows."
            )
        if self.unlisted:
            raise TableError(f"{asker} reads {typed!r} for every site, so list those of --fixed in {self.source} too.")
        return self.table, self.table.resolve(typed, asker)

    def _amounts(self, typed: str, asker: str, unit: float) -> str:
        if self.table is None and typed in self.columns:
            return typed
        table, column = self._find(typed, asker)
        assert self.rows is not None
        values = read_numbers(table, column, infinite=True)[self.rows]
        if (blank := np.isnan(values)).any():
            place = table.where(int(self.rows[blank.argmax()]))
            raise TableError(
                f"{asker}: column {column!r} of {table.name} is empty on {place}. "
                "Give every site a number, or inf for no upper bound."
            )
        if column in self.columns and not np.array_equal(self.columns[column], values / unit):
            raise TableError(f"{asker}: column {column!r} cannot be both a bound and a cost. Give each its own.")
        self.columns[column] = values / unit
        return column

    def _groups(self, typed: str, asker: str) -> tuple[str, tuple[str, ...]]:
        """A column of groups, in which spellings that differ only in case or spacing are one; and its groups."""
        table, column = self._find(typed, asker)
        text = as_text(table, column).gather(pl.Series(self.rows))
        groups, _ = name_categories(column, spellings_of(text.drop_nulls()))
        codes = np.full(len(text), len(groups))
        codes[text.is_not_null().to_numpy()] = encode(text.drop_nulls(), groups)
        self.columns[column] = np.array([*groups, None], object)[codes]
        return column, groups
