"""The pairs of rows that a rule speaks of: from a file, from cells that name other rows, or from a map."""

from dataclasses import dataclass

import numpy as np

from equiclust._words import counted
from equiclust.cli import named_rows
from equiclust.cli.constraints import ADJACENT
from equiclust.cli.maps.places import Places, is_map
from equiclust.cli.messages import Messages
from equiclust.cli.row_ids import RowIds, listed_pairs, read_pairs
from equiclust.cli.rules import Rule
from equiclust.cli.tables.choosing import resolve_all
from equiclust.cli.tables.storing import StoredRows
from equiclust.cli.tables.table import listing


@dataclass(frozen=True, eq=False)
class PairFinder:
    """Finds pairs among one table's kept rows. `named_features` says whether the user listed the features."""

    rows: StoredRows
    ids: RowIds | None
    say: Messages
    named_features: bool

    def of(self, rule: Rule) -> np.ndarray:
        if rule.kind.pairs == "neighbors":
            return self._neighbors(rule)
        if "named_in" not in rule.settings:
            return self._pairs(rule, rule.settings[rule.kind.pairs or ""], rule.title)
        ids = self._ids(rule.title)
        pairs, notices = named_rows.pairs_in(ids, resolve_all(ids.table, rule.named_in, rule.title), rule.title)
        self.say.notices(notices)
        return pairs

    def _ids(self, asker: str) -> RowIds:
        if self.ids is None:
            raise ValueError(f"{asker} names rows by their ids. Say which column holds them, with --id COLUMN.")
        return self.ids

    def _pairs(self, rule: Rule, given: object, asker: str) -> np.ndarray:
        """The pairs of rows in a file, or in a TOML file's list."""
        ids = self._ids(asker)
        encoding = ids.table.options.encoding
        listed = read_pairs(rule.path_of(given), encoding) if isinstance(given, str) else listed_pairs(given, asker)
        pairs, notices = ids.pairs(listed)
        self.say.notices([*listed.notices, *notices])
        return pairs

    def _neighbors(self, rule: Rule) -> np.ndarray:
        """The rows that are adjacent or listed as neighbours, and then the bridges."""
        given, contiguity = rule.settings["neighbors"], rule.settings.get("contiguity")
        flag = f"{rule.title}: contiguity" if rule.source else "--contiguity"
        if contiguity not in (None, "edge", "corner"):
            raise ValueError(f"{flag} takes edge or corner, not {contiguity!r}.")
        places = self._places(rule.title) if given is ADJACENT else None
        if contiguity is not None and (places is None or places.areas is None):
            self.say.notices([f"{flag} has no effect, since these neighbours do not come from polygons."])
        pairs = places.neighbors(corners=contiguity != "edge") if places else self._pairs(rule, given, rule.title)
        asker = rule.title if rule.source else "--bridges"
        pairs = np.vstack([pairs, *(self._pairs(rule, each, asker) for each in rule.bridges if each != "nearest")])
        if "nearest" not in rule.bridges:
            return pairs
        added = (places or self._places("--bridges nearest")).bridges(pairs)
        name = self.ids.name if self.ids else self.rows.where
        named = "; ".join(f"{name(first)} and {name(second)}" for first, second in added.tolist())
        outcome = f"added {counted(len(added), 'pair')} of neighbours: {named}" if named else "found no island to join"
        self.say.notices([f"--bridges nearest {outcome}."])
        return np.vstack([pairs, added])

    def _places(self, asker: str) -> Places:
        places = Places.of(self.rows, asker, named_features=self.named_features)
        if self.rows.survey.head.layer is None and not is_map(self.rows):
            axes = listing(self.rows.survey.recipe.feature_names)
            self.say.notices([f"{asker} reads {axes} as places on a plane. For degrees, give --coordinates LAT,LON."])
        return places
