"""From rules as the user wrote them to the engine's constraints, for the columns, groups and rows of one table."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np

from equiclust._words import counted
from equiclust.cli.constraints import ADJACENT, kind_of
from equiclust.cli.maps.places import Places, is_map
from equiclust.cli.messages import Messages
from equiclust.cli.row_ids import RowIds, listed_pairs, read_pairs
from equiclust.cli.rules import Rule
from equiclust.cli.tables import Extras, PrepareOptions, Recipe, Table
from equiclust.cli.tables.choosing import choose_protected
from equiclust.cli.tables.recipe import MAX_GROUPS, Protected
from equiclust.cli.tables.storing import StoredRows
from equiclust.cli.tables.table import fold, listing
from equiclust.constraints.base import Constraint
from equiclust.constraints.groups import GroupName, suggestion
from equiclust.report.units import EARTH_RADIUS_KM

MAX_CLASSES = 20_000
DEFAULT_TOLERANCE = 0.2


def _named_columns(rule: Rule, table: Table) -> tuple[Protected, ...]:
    return choose_protected(table, rule.columns, rule.title)


def with_their_columns(
    plan: PrepareOptions | Recipe, rules: Sequence[Rule], table: Table
) -> tuple[PrepareOptions | Recipe, set[str]]:
    """The plan with the columns that rules bring among its protected ones; and those columns."""
    own = plan.protected if isinstance(plan, Recipe) else choose_protected(table, plan.protect)
    protected = {fold(each.column) for each in own}
    named = [each for rule in rules if rule.kind.protects for each in _named_columns(rule, table)]
    brought = {each.column: each for each in named if fold(each.column) not in protected}
    limited = plan.limit_groups and not any(rule.kind.colours for rule in rules)
    colours = tuple(dict.fromkeys([*plan.colours, *_only_colours(rules, own, table)]))
    plan = replace(plan, limit_groups=limited, colours=colours)
    if isinstance(plan, Recipe):
        return replace(plan, protected=(*own, *brought.values())), set(brought)
    return replace(plan, also_protect=tuple(brought.values())), set(brought)


def _only_colours(rules: Sequence[Rule], protected: Sequence[Protected], table: Table) -> list[str]:
    """The columns that serve as colours, and that no other rule brings."""
    colours: list[str] = []
    others: set[str] = set()
    for rule in rules:
        if rule.kind.colours:
            colours += [each.column for each in _named_columns(rule, table) or protected]
        elif rule.kind.protects:
            others.update(each.column for each in _named_columns(rule, table))
    return [column for column in colours if column not in others]


class _Names:
    """Finds columns and groups whatever their case and spacing."""

    def __init__(self, groups: Iterable[GroupName]) -> None:
        self.groups: dict[str, list[GroupName]] = {}
        for name in groups:
            self.groups.setdefault(str(name[0]), []).append(name)

    def column(self, typed: str) -> str:
        for column in (*filter(typed.__eq__, self.groups), *self.groups):
            if fold(column) == fold(typed):
                return column
        known = f" {suggestion(typed, self.groups)}" if self.groups else ""
        raise ValueError(f"A constraint names the column {typed!r}, which is not in --protect.{known}")

    def group(self, typed: str) -> GroupName:
        spelled = {name: f"{name[0]}={name[1]}" for names in self.groups.values() for name in names}
        wanted = fold("=".join(part.strip() for part in typed.split("=", 1)))
        found = [name for name in spelled if fold(spelled[name]) == wanted]
        found = found or [name for name in spelled if fold(str(name[1])) == fold(typed)]
        if len(found) > 1:
            raise ValueError(f"The group {typed!r} could be {listing(spelled[name] for name in found)}. Write one.")
        if not found:
            known = spelled.values() if "=" in typed else [name[1] for name in spelled]
            raise ValueError(f"No row is in a group {typed!r}. {suggestion(typed, known)}")
        return found[0]


def attributes_for(rules: Sequence[Rule], extras: Extras) -> Extras:
    """The extras, with the columns that the rules name."""
    amounts, keys = dict(extras.amounts), dict(extras.keys)
    for rule in rules:
        for named, setting in ((amounts, rule.kind.amounts), (keys, rule.kind.keys)):
            if (column := rule.settings.get(setting or "")) is not None:
                named[str(column)] = rule.title
    return replace(extras, amounts=amounts, keys=keys)


def attributes_of(constraints: Sequence[Constraint]) -> Extras:
    """The columns that a saved model's constraints name."""
    amounts: dict[str, str] = {}
    keys: dict[str, str] = {}
    for constraint in constraints:
        kind = kind_of(constraint)
        for named, setting in ((amounts, kind.amounts), (keys, kind.keys)):
            if (column := getattr(constraint, setting or "", None)) is not None:
                named[column] = "The model needs a column"
    return Extras(amounts=amounts, keys=keys)


def in_kilometres(constraint: Constraint) -> Constraint:
    """A constraint for places on the Earth, with its distance as the user gave it."""
    setting = kind_of(constraint).distance
    if setting is None:
        return constraint
    return replace(constraint, **{setting: float(f"{getattr(constraint, setting) * EARTH_RADIUS_KM:.15g}")})


@dataclass(frozen=True, eq=False)
class Binder:
    """Makes the constraints for one table.

    Attributes:
        brought: the columns that are protected only for a rule's sake.
        named_features: whether the user listed the features.
    """

    rows: StoredRows
    brought: set[str]
    ids: RowIds | None
    say: Messages
    named_features: bool

    def bind(self, rules: Sequence[Rule]) -> list[Constraint]:
        """A rule that names no column applies to those of --protect, apart from any colours.

        If no rule is about those columns, they get the default tolerance.
        """
        names = _Names(self.rows.classes.names if self.rows.classes else ())
        self.say.notices(notice for rule in rules for notice in rule.notices())
        rules = [rule for rule in rules if not self._has_only_blanks(rule, names)]
        apart = set(self.brought)
        for rule in rules:
            if rule.kind.colours:
                apart.update(self._columns(rule, names) or names.groups)
        usual = [column for column in names.groups if column not in apart]
        self._check_counts(names, usual)
        if usual and not any(self._is_about(rule, usual, names) for rule in rules):
            rules = [Rule("proportional", {"tolerance": DEFAULT_TOLERANCE}), *rules]
        return [rule.build(self._settings(rule, names, usual)) for rule in rules]

    def adapt(self, constraints: Sequence[Constraint]) -> list[Constraint]:
        """A saved model's constraints for these rows. A column of colours that is blank throughout binds nothing."""
        present = self.rows.classes.columns if self.rows.classes else {}
        blank = set(self.rows.survey.recipe.colours) - set(present)
        adapted: list[Any] = []
        for constraint in constraints:
            if not (blank and kind_of(constraint).colours):
                adapted.append(constraint)
            elif columns := [each for each in getattr(constraint, "columns", None) or present if each not in blank]:
                adapted.append(replace(cast(Any, constraint), columns=columns))
        return adapted

    def check_classes(self) -> None:
        """Refuse more classes than the solver can handle. Colours have no limit, as there are usually many."""
        count = self.rows.classes.n_classes if self.rows.classes else 0
        if count > MAX_CLASSES and self.rows.survey.recipe.limit_groups:
            raise ValueError(
                f"The protected columns' values occur in {count:,} combinations, and the limit is {MAX_CLASSES:,}. "
                "Protect fewer columns, or cut numbers into bands, as in --protect age:18,30,65."
            )

    @staticmethod
    def _check_counts(names: _Names, columns: list[str]) -> None:
        for column in columns:
            if len(names.groups[column]) > MAX_GROUPS + 1:
                raise ValueError(
                    f"Column {column!r} has {len(names.groups[column]):,} different values, and the limit is "
                    f"{MAX_GROUPS:,} groups. Cut it into bands, as in --protect {column}:18,30,65."
                )

    def _columns(self, rule: Rule, names: _Names) -> list[str]:
        if rule.kind.protects:
            named = [each.column for each in _named_columns(rule, self.rows.survey.head)]
            blank = set(self.rows.survey.recipe.colours) - set(names.groups)
            return [names.column(column) for column in named if column not in blank]
        return [names.column(column) for column in rule.columns]

    def _has_only_blanks(self, rule: Rule, names: _Names) -> bool:
        """Whether it is a rule on colours that no row has, which binds nothing."""
        return rule.kind.colours and bool(rule.columns) and not self._columns(rule, names)

    def _is_about(self, rule: Rule, columns: list[str], names: _Names) -> bool:
        if not rule.kind.on_groups or rule.kind.colours:
            return False
        return not rule.columns or not set(self._columns(rule, names)).isdisjoint(columns)

    def _settings(self, rule: Rule, names: _Names, usual: list[str]) -> dict[str, Any]:
        kind = rule.kind
        settings = self._on_groups(rule, names, usual) if kind.on_groups else dict(rule.settings)
        for setting in (kind.amounts, kind.keys):
            if setting in settings:
                settings[setting] = str(settings[setting])
        if kind.pairs == "neighbors":
            settings[kind.pairs] = self._neighbors(rule)
        elif kind.pairs in settings:
            settings[kind.pairs] = self._pairs(rule, settings[kind.pairs], rule.title)
        if kind.distance in settings and self.rows.survey.recipe.coordinates:
            settings[kind.distance] /= EARTH_RADIUS_KM
        return settings

    def _pairs(self, rule: Rule, given: object, asker: str) -> np.ndarray:
        """The pairs of rows in a file, or in a TOML file's list."""
        if self.ids is None:
            raise ValueError(f"{asker} names rows by their ids. Say which column holds them, with --id COLUMN.")
        encoding = self.ids.table.options.encoding
        listed = read_pairs(rule.path_of(given), encoding) if isinstance(given, str) else listed_pairs(given, asker)
        pairs, notices = self.ids.pairs(listed)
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

    def _on_groups(self, rule: Rule, names: _Names, usual: list[str]) -> dict[str, Any]:
        if not names.groups:
            raise ValueError(f"The {rule.name} constraint needs groups. Name their columns with --protect.")
        settings = dict(rule.settings)
        narrowed = not rule.kind.colours and 0 < len(usual) < len(names.groups)
        if rule.columns:
            settings["columns"] = self._columns(rule, names)
        elif narrowed and hasattr(rule.build(settings), "columns"):
            settings["columns"] = usual
        if rule.name == "proportional":
            tolerance = settings.get("tolerance", DEFAULT_TOLERANCE)
            if isinstance(tolerance, Mapping):
                settings["tolerance"] = {names.column(column): value for column, value in tolerance.items()}
            elif narrowed and isinstance(tolerance, int | float):
                settings["tolerance"] = dict.fromkeys(usual, tolerance)
        for key in rule.kind.by_group:
            if isinstance(value := settings.get(key), Mapping):
                settings[key] = {names.group(group): each for group, each in value.items()}
            elif narrowed and rule.name == "shares" and isinstance(value, int | float):
                settings[key] = {group: value for column in usual for group in names.groups[column]}
        return settings
