"""From rules as the user wrote them to the engine's constraints, for the columns, groups and rows of one table."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from equiclust.cli.constraints import ADJACENT, kind_of
from equiclust.cli.messages import Messages
from equiclust.cli.places import adjacent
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
    if isinstance(plan, Recipe):
        return replace(plan, protected=(*own, *brought.values()), limit_groups=limited), set(brought)
    return replace(plan, also_protect=tuple(brought.values()), limit_groups=limited), set(brought)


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
    """Makes the constraints for one table. `brought` are the columns that are protected only for a rule's sake."""

    rows: StoredRows
    brought: set[str]
    ids: RowIds | None
    say: Messages

    def bind(self, rules: Sequence[Rule]) -> list[Constraint]:
        """A rule that names no column applies to those of --protect, apart from any colours.

        If no rule is about those columns, they get the default tolerance.
        """
        names = _Names(self.rows.classes.names if self.rows.classes else ())
        apart = set(self.brought)
        for rule in rules:
            if rule.kind.colours:
                apart.update(self._columns(rule, names) or names.groups)
        usual = [column for column in names.groups if column not in apart]
        self._check_counts(names, usual)
        if usual and not any(self._is_about(rule, usual, names) for rule in rules):
            rules = [Rule("proportional", {"tolerance": DEFAULT_TOLERANCE}), *rules]
        return [rule.build(self._settings(rule, names, usual)) for rule in rules]

    def check_classes(self) -> None:
        """Refuse more classes than the solver can price. Colours are exempt, being many by nature."""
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
            return [names.column(each.column) for each in _named_columns(rule, self.rows.survey.head)]
        return [names.column(column) for column in rule.columns]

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
        if kind.pairs in settings:
            settings[kind.pairs] = self._pairs(rule, settings[kind.pairs])
        if kind.distance in settings and self.rows.survey.recipe.coordinates:
            settings[kind.distance] /= EARTH_RADIUS_KM
        return settings

    def _pairs(self, rule: Rule, given: object) -> np.ndarray:
        if given is ADJACENT:
            return adjacent(self.rows)
        if self.ids is None:
            raise ValueError(f"{rule.title} names rows by their ids. Say which column holds them, with --id COLUMN.")
        file, encoding = rule.pairs_file, self.ids.table.options.encoding
        pairs, notices = self.ids.pairs(listed_pairs(given, rule.title) if file is None else read_pairs(file, encoding))
        self.say.notices(notices)
        return pairs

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
