"""From constraints as the user named them to the engine's, for the columns and groups of one table."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from equiclust.cli.tables import PrepareOptions, Table
from equiclust.cli.tables.choosing import choose_protected
from equiclust.cli.tables.preparing import MAX_GROUPS
from equiclust.cli.tables.table import fold, listing
from equiclust.constraints.base import Constraint
from equiclust.constraints.groups import ClassTable, GroupName, Groups, suggestion
from equiclust.constraints.kinds import Balance, Chromatic, Counts, Diversity, Linear, Proportional, Shares, Size

KINDS: dict[str, type[Constraint]] = {
    kind.__name__.lower(): kind for kind in (Proportional, Shares, Balance, Size, Diversity, Chromatic, Counts, Linear)
}
BY_GROUP = ("lower", "upper", "matrix", "coefficients")
MAX_CLASSES = 20_000


@dataclass(frozen=True)
class Rule:
    """A constraint whose columns and groups are still spelled as the user typed them. `source` is its TOML file."""

    kind: str
    settings: Mapping[str, Any] = field(default_factory=dict)
    source: str | None = None

    def __post_init__(self) -> None:
        self.build(self.settings)

    def build(self, settings: Mapping[str, Any]) -> Constraint:
        try:
            return KINDS[self.kind](**settings)
        except ValueError as error:
            raise ValueError(f"{self.source}: {error}" if self.source else error) from None

    @property
    def columns(self) -> list[str]:
        named = self.settings.get("columns", [])
        return [str(name) for name in (named if isinstance(named, list | tuple) else [named])]


def with_colours(columns: PrepareOptions, rules: Sequence[Rule], table: Table) -> PrepareOptions:
    """The same options, with the columns of chromatic rules among the protected ones."""
    chromatic = [rule for rule in rules if rule.kind == "chromatic"]
    if not chromatic:
        return columns
    protected = {each.column for each in choose_protected(table, columns.protect)}
    colours = dict.fromkeys(table.resolve(name, "--chromatic") for rule in chromatic for name in rule.columns)
    more = [column for column in colours if column not in protected]
    return replace(columns, protect=[*columns.protect, *more], limit_groups=False)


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


def check_classes(groups: Groups | ClassTable | None, constraints: Sequence[Constraint]) -> None:
    """Refuse more classes than the solver can price. Colours are exempt, being many by nature."""
    count = 0 if groups is None else (groups._table if isinstance(groups, Groups) else groups).n_classes
    if count > MAX_CLASSES and not any(isinstance(constraint, Chromatic) for constraint in constraints):
        raise ValueError(
            f"The protected columns' values occur in {count:,} combinations, and the limit is {MAX_CLASSES:,}. "
            "Protect fewer columns, or cut numbers into bands, as in --protect age:18,30,65."
        )


def bind(rules: Sequence[Rule], groups: Iterable[GroupName]) -> list[Constraint]:
    """The constraints for these groups.

    A rule that names no column applies to all but the colours of a chromatic rule. If no rule is about those columns,
    they get `Proportional(0.2)`.
    """
    names = _Names(groups)
    colours = {
        names.column(column) for rule in rules if rule.kind == "chromatic" for column in rule.columns or names.groups
    }
    others = [column for column in names.groups if column not in colours]
    for column in others:
        if len(names.groups[column]) > MAX_GROUPS:
            raise ValueError(
                f"Column {column!r} has {len(names.groups[column]):,} different values, and the limit is "
                f"{MAX_GROUPS:,} groups. Cut it into bands, as in --protect {column}:18,30,65."
            )
    if others and all(rule.kind in ("size", "chromatic") for rule in rules):
        rules = [Rule("proportional", {"tolerance": 0.2}), *rules]
    return [rule.build(_settings(rule, names, others)) for rule in rules]


def _settings(rule: Rule, names: _Names, others: list[str]) -> dict[str, Any]:
    settings = dict(rule.settings)
    if rule.kind == "size":
        return settings
    if not names.groups:
        raise ValueError(f"The {rule.kind} constraint needs groups. Name their columns with --protect.")
    narrowed = rule.kind != "chromatic" and 0 < len(others) < len(names.groups)
    if rule.columns:
        settings["columns"] = [names.column(column) for column in rule.columns]
    elif narrowed and rule.kind in ("balance", "diversity"):
        settings["columns"] = others
    if rule.kind == "proportional":
        tolerance = settings.get("tolerance", 0.2)
        if isinstance(tolerance, Mapping):
            settings["tolerance"] = {names.column(column): value for column, value in tolerance.items()}
        elif narrowed and isinstance(tolerance, int | float):
            settings["tolerance"] = dict.fromkeys(others, tolerance)
    for key in BY_GROUP:
        if isinstance(value := settings.get(key), Mapping):
            settings[key] = {names.group(group): each for group, each in value.items()}
        elif narrowed and rule.kind == "shares" and isinstance(value, int | float):
            settings[key] = {group: value for column in others for group in names.groups[column]}
    return settings
