"""From rules as the user wrote them to the engine's constraints, for the columns, groups and rows of one table."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, cast

from equiclust.cli import named_rows
from equiclust.cli.constraints import kind_of
from equiclust.cli.failures import quote_as
from equiclust.cli.kinds import Kind
from equiclust.cli.messages import Messages
from equiclust.cli.naming import Naming
from equiclust.cli.pairing import PairFinder
from equiclust.cli.row_ids import RowIds
from equiclust.cli.rules import Rule
from equiclust.cli.site_columns import SiteColumns
from equiclust.cli.softening import Softening, offer_for
from equiclust.cli.tables import Extras, PrepareOptions, Recipe, Table, limits
from equiclust.cli.tables.choosing import choose_protected, split_names
from equiclust.cli.tables.recipe import Protected
from equiclust.cli.tables.storing import StoredRows
from equiclust.cli.tables.table import fold, listing
from equiclust.constraints.base import Constraint
from equiclust.constraints.groups import GroupName, suggestion
from equiclust.constraints.soft import Soft, unwrapped
from equiclust.report.units import EARTH_RADIUS_KM

DEFAULT_TOLERANCE = 0.2


def _named_columns(rule: Rule, table: Table) -> tuple[Protected, ...]:
    return choose_protected(table, rule.columns, rule.title)


def with_their_columns(
    plan: PrepareOptions | Recipe, rules: Sequence[Rule], table: Table
) -> tuple[PrepareOptions | Recipe, set[str]]:
    """Protect the columns that rules such as --even name. Returns the new plan, and the columns that were added."""
    own = plan.protected if isinstance(plan, Recipe) else choose_protected(table, plan.protect)
    protected = {fold(each.column) for each in own}
    named = [each for rule in rules if rule.kind.protects for each in _named_columns(rule, table)]
    rule_columns = {each.column: each for each in named if fold(each.column) not in protected}
    limited = plan.limit_groups and not any(rule.kind.colours for rule in rules)
    colours = tuple(dict.fromkeys([*plan.colours, *_only_colours(rules, own, table)]))
    plan = replace(plan, limit_groups=limited, colours=colours)
    if isinstance(plan, Recipe):
        return replace(plan, protected=(*own, *rule_columns.values())), set(rule_columns)
    return replace(plan, also_protect=tuple(rule_columns.values())), set(rule_columns)


def _only_colours(rules: Sequence[Rule], protected: Sequence[Protected], table: Table) -> list[str]:
    """The columns of chromatic rules that no other rule names."""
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


def attributes_for(rules: Sequence[Rule], extras: Extras, table: Table) -> Extras:
    """The extras, with the columns that the rules name."""
    for rule in rules:
        extras = _with_columns(extras, rule.kind, rule.settings, rule.title)
        cells = split_names(table, rule.named_in)
        if rule.kind.clusters:
            cells.append(str(rule.settings[rule.kind.clusters]))
        extras = replace(extras, others={**extras.others, **dict.fromkeys(cells, rule.title)})
    return extras


def attributes_of(constraints: Sequence[Constraint]) -> Extras:
    """The columns that a saved model's constraints need."""
    extras = Extras()
    for constraint in constraints:
        extras = _with_columns(extras, kind_of(constraint), vars(unwrapped(constraint)), "The model needs a column")
    return extras


def _with_columns(extras: Extras, kind: Kind, settings: Mapping[str, Any], asker: str) -> Extras:
    """A column of amounts may have blanks only if every rule that reads it skips them."""
    if (column := settings.get(kind.keys or "")) is not None:
        extras = replace(extras, keys={**extras.keys, str(column): asker})
    if (column := settings.get(kind.amounts or "")) is None:
        return extras
    name = str(column)
    skips = settings.get("skip_missing") and (name in extras.optional or name not in extras.amounts)
    optional = extras.optional | {name} if skips else extras.optional - {name}
    return replace(extras, amounts={**extras.amounts, name: asker}, optional=optional)


def in_kilometres(constraint: Constraint) -> Constraint:
    """A constraint for places on the Earth, with its distance as the user gave it."""
    setting = kind_of(constraint).distance
    if setting is None:
        return constraint
    if isinstance(constraint, Soft):
        return replace(constraint, rule=in_kilometres(constraint.rule))
    return replace(constraint, **{setting: float(f"{getattr(constraint, setting) * EARTH_RADIUS_KM:.15g}")})


@dataclass(frozen=True, eq=False)
class Binder:
    """Makes the constraints for one table.

    Attributes:
        rule_columns: the columns that are protected only because a rule names them, and that are not in --protect.
        named_features: whether the user listed the features.
        sites: what rules can read about the sites.
        naming: the clusters' names, as far as they are known before the search.
        cost_unit: one unit of the engine's cost, in the units that users see.
    """

    rows: StoredRows
    rule_columns: set[str]
    ids: RowIds | None
    say: Messages
    named_features: bool
    sites: SiteColumns = field(default_factory=SiteColumns)
    naming: Naming = field(default_factory=Naming)
    cost_unit: float = 1.0

    def bind(
        self,
        rules: Sequence[Rule],
        softening: Softening,
        implied_by: Callable[[list[Constraint]], list[Constraint]] | None = None,
    ) -> list[Constraint]:
        """The constraints for the rules. One that names no column applies to those of --protect, except colours.

        If no rule is about those columns, they get the default tolerance. An estimator that has defaults of its own
        gives them through `implied_by`, and they replace that tolerance unless some rule is about groups.
        """
        names = _Names(self.rows.classes.names if self.rows.classes else ())
        self.say.notices(notice for rule in rules for notice in self._notices(rule))
        rules = [rule for rule in rules if not self._has_only_blanks(rule, names)]
        set_aside = set(self.rule_columns)
        for rule in rules:
            if rule.kind.colours:
                set_aside.update(self._columns(rule, names) or names.groups)
        default_columns = [column for column in names.groups if column not in set_aside]
        self._check_counts(names, default_columns)
        has_own_default = implied_by is not None and not any(rule.kind.on_groups for rule in rules)
        by_default = (
            default_columns
            and not has_own_default
            and not any(self._is_about(rule, default_columns, names) for rule in rules)
        )
        if by_default:
            rules = [Rule("proportional", {"tolerance": DEFAULT_TOLERANCE}), *rules]
        softened = softening.of_rules(rules)
        constraints = [rule.build(self._settings(rule, names, default_columns), self.cost_unit) for rule in softened]
        if by_default:
            quote_as(repr(unwrapped(constraints[0])), f"the default --tolerance {DEFAULT_TOLERANCE}")
        implied = [] if implied_by is None else implied_by(constraints)
        softening.check(rules, implied)
        offer_for(constraints, softened)
        return constraints + softening.of_constraints(implied, self.cost_unit)

    def _notices(self, rule: Rule) -> list[str]:
        notices = rule.notices()
        if rule.kind.keys and rule.kind.keys in rule.settings:
            notices += named_rows.notices_of_ids(self.rows, str(rule.settings[rule.kind.keys]), rule.title)
        listed = any(isinstance(rule.settings.get(side), list) for side in rule.kind.site_amounts)
        if listed and self.sites.offered:
            flag = rule.title if rule.source or not rule.kind.amounts else f"--{rule.name} {rule.settings['column']}"
            notices.append(
                f"The bounds of {flag} go to the clusters in turn, whichever sites they get. For bounds that follow "
                f"the sites, put them in a column of {self.sites.source} and give its name, as in --max-size seats."
            )
        return notices

    def _part_of_all(self, fraction: float) -> float:
        """A fraction of all the weight, or of all the rows, which are then rounded down to whole ones."""
        weight = float(f"{fraction * self.rows.survey.weight:.12g}")
        return weight if self.rows.weights is not None else math.floor(weight)

    def adapt(self, constraints: Sequence[Constraint], left_out_share: float | None) -> list[Constraint]:
        """A saved model's constraints for these rows.

        A column of colours that is blank throughout binds nothing, and neither does one of pins that the rows lack.
        """
        present = self.rows.classes.columns if self.rows.classes else {}
        blank = set(self.rows.survey.recipe.colours) - set(present)
        adapted: list[Any] = []
        for constraint in constraints:
            kind, rule = kind_of(constraint), cast(Any, unwrapped(constraint))
            if kind.clusters and getattr(rule, kind.clusters) not in self.naming.pins:
                continue
            if kind.weight and left_out_share is not None:
                adapted.append(replace(rule, **{kind.weight: self._part_of_all(left_out_share)}))
            elif not (blank and kind.colours):
                adapted.append(constraint)
            elif columns := [each for each in rule.columns or present if each not in blank]:
                rule = replace(rule, columns=columns)
                adapted.append(replace(constraint, rule=rule) if isinstance(constraint, Soft) else rule)
        return adapted

    def check_classes(self) -> None:
        """Refuse more classes than the solver can handle. Colours have no limit, as there are usually many."""
        count = self.rows.classes.n_classes if self.rows.classes else 0
        if count > limits.MOST_CLASSES and self.rows.survey.recipe.limit_groups:
            raise ValueError(
                f"The protected columns' values occur in {count:,} combinations, and the limit is "
                f"{limits.MOST_CLASSES:,}. Protect fewer columns, or cut numbers into bands, as in "
                "--protect age:18,30,65."
            )

    @staticmethod
    def _check_counts(names: _Names, columns: list[str]) -> None:
        for column in columns:
            if len(names.groups[column]) > limits.MOST_GROUPS + 1:
                raise ValueError(
                    f"Column {column!r} has {len(names.groups[column]):,} different values, and the limit is "
                    f"{limits.MOST_GROUPS:,} groups. Cut it into bands, as in --protect {column}:18,30,65."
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

    def _settings(self, rule: Rule, names: _Names, default_columns: list[str]) -> dict[str, Any]:
        kind = rule.kind
        settings = self._on_groups(rule, names, default_columns) if kind.on_groups else dict(rule.settings)
        for setting in (kind.amounts, kind.keys, kind.clusters):
            if setting in settings:
                settings[setting] = str(settings[setting])
        if kind.pairs and settings.keys() & {kind.pairs, "named_in"}:
            settings[kind.pairs] = PairFinder(self.rows, self.ids, self.say, self.named_features).of(rule)
        if kind.weight and rule.percentage is not None:
            settings[kind.weight] = self._part_of_all(rule.percentage)
        if kind.cost and isinstance(cost := settings.get(kind.cost), int | float) and self.cost_unit != 1:
            settings[kind.cost] = cost / self.cost_unit
        settings |= self.sites.settings_of(rule, self.cost_unit)
        for key, unbounded in kind.by_cluster.items():
            if not isinstance(by_name := settings.get(key), Mapping):
                continue
            if self.naming.by_sites and unbounded is not None:
                settings[key] = self.sites.column_of(by_name, unbounded, f"{key} of {rule.typed or rule.title}")
            else:
                asker = "--parts" if key == "parts" and rule.typed else rule.title
                settings[key] = self.naming.in_order(by_name, unbounded, asker)
        if kind.distance in settings and self.rows.survey.recipe.coordinates:
            settings[kind.distance] /= EARTH_RADIUS_KM
        return settings

    def _on_groups(self, rule: Rule, names: _Names, default_columns: list[str]) -> dict[str, Any]:
        if not names.groups:
            raise ValueError(f"{rule.title} needs groups. Name their columns with --protect.")
        settings = dict(rule.settings)
        narrowed = not rule.kind.colours and 0 < len(default_columns) < len(names.groups)
        if rule.columns:
            settings[rule.kind.group_columns] = self._columns(rule, names)
        elif narrowed and hasattr(unwrapped(rule.build(settings)), rule.kind.group_columns):
            settings[rule.kind.group_columns] = default_columns
        if rule.name == "proportional":
            tolerance = settings.get("tolerance", DEFAULT_TOLERANCE)
            if isinstance(tolerance, Mapping):
                settings["tolerance"] = {names.column(column): value for column, value in tolerance.items()}
            elif narrowed and isinstance(tolerance, int | float):
                settings["tolerance"] = dict.fromkeys(default_columns, tolerance)
        for key in rule.kind.by_group:
            if isinstance(value := settings.get(key), Mapping):
                settings[key] = {names.group(group): each for group, each in value.items()}
            elif narrowed and rule.name == "shares" and isinstance(value, int | float):
                settings[key] = {group: value for column in default_columns for group in names.groups[column]}
        return settings
