"""Constraints as the user wrote them, in flags or in a TOML file, before any table is read."""

import os
import re
import shlex
import tomllib
from collections.abc import Mapping
from dataclasses import MISSING, dataclass, field, fields
from pathlib import Path
from typing import Any

import equiclust
from equiclust.cli.constraints import KINDS
from equiclust.cli.failures import quote_as
from equiclust.cli.flag_values import number
from equiclust.cli.kinds import Kind
from equiclust.cli.tables.encodings import decode
from equiclust.constraints.base import Constraint
from equiclust.constraints.groups import suggestion
from equiclust.constraints.soft import Soft


@dataclass(frozen=True)
class Rule:
    """A constraint whose columns and groups are still spelled as the user typed them.

    Attributes:
        source: its TOML file, if it comes from one.
        typed: its flags and their values as they were typed, if it comes from flags.
        soft: whether it may be broken, and `price` what each unit of breach then costs.
    """

    name: str
    settings: Mapping[str, Any] = field(default_factory=dict)
    source: str | None = None
    typed: str | None = None
    soft: bool = False
    price: float | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "settings", {**self.kind.defaults, **self.settings})
        self.build(self._without_table())

    @classmethod
    def written(
        cls, name: str, settings: Mapping[str, Any], source: str | None = None, typed: str | None = None
    ) -> "Rule":
        """The rule for settings among which `soft` and `price` may be, unless its kind is never soft."""
        own = dict(settings)
        if not can_be_soft(KINDS[name]):
            return cls(name, own, source, typed)
        price = own.pop("price", None)
        soft = own.pop("soft", price is not None)
        if not isinstance(soft, bool) or (price is not None and not soft):
            raise ValueError(f"{source}: [{name}] takes soft = true, or a price such as price = 2.")
        return cls(name, own, source, typed, soft, price)

    def _without_table(self) -> dict[str, Any]:
        """The settings with stand-ins for whatever depends on a table, so that the rest is checked at once."""
        kind, settings = self.kind, dict(self.settings)
        if "named_in" in settings and kind.pairs in settings:
            raise ValueError(f"{self.title} takes {kind.pairs} or named_in. Give one of them.")
        if kind.pairs and settings.keys() & {kind.pairs, "named_in"}:
            settings[kind.pairs] = []
        for key in kind.by_cluster:
            if isinstance(by_name := settings.get(key), Mapping):
                # Two bounds by name need not list the same clusters, so each is checked alone.
                self.build({**self._required(), key: list(by_name.values())})
                settings[key] = kind.by_cluster[key]
        if kind.weight and self.percentage is not None:
            settings[kind.weight] = self.percentage
        return settings

    def _required(self) -> dict[str, Any]:
        return {key: value for key, value in self.settings.items() if key not in self.kind.by_cluster}

    @property
    def percentage(self) -> float | None:
        """The fraction of all rows that its `weight` setting stands for, if that was given as "5%"."""
        given = self.settings.get(self.kind.weight or "")
        if not (isinstance(given, str) and "%" in given):
            return None
        if not 0 <= (fraction := number(given, self.title)) <= 1:
            raise ValueError(f"{self.title} takes a percentage from 0% to 100%, and not {given!r}.")
        return fraction

    @property
    def kind(self) -> Kind:
        return KINDS[self.name]

    @property
    def title(self) -> str:
        """What messages call it."""
        if self.source:
            return f"[{self.name}] in {self.source}"
        return self.typed.split()[0] if self.typed else f"--{self.name}"

    @property
    def columns(self) -> list[str]:
        """The protected columns that it picks."""
        return self._listed(self.kind.group_columns)

    @property
    def named_in(self) -> list[str]:
        """The columns whose cells name other rows."""
        return self._listed("named_in")

    @property
    def site_columns(self) -> list[str]:
        """The columns that it reads in the table of sites."""
        named = (self.settings.get(key or "") for key in (*self.kind.site_amounts, self.kind.site_keys))
        return [name for name in named if isinstance(name, str)]

    def _listed(self, key: str) -> list[str]:
        named = self.settings.get(key, [])
        return [str(name) for name in (named if isinstance(named, list | tuple) else [named])]

    @property
    def bridges(self) -> list[Any]:
        """Each source of added neighbours: "nearest", the name of a file, or a list of pairs."""
        given = self.settings.get("bridges", [])
        return given if isinstance(given, list) and all(isinstance(each, str) for each in given) else [given]

    @property
    def files(self) -> list[str]:
        """The files that it reads."""
        named = [self.settings.get(self.kind.pairs or ""), *(each for each in self.bridges if each != "nearest")]
        return [*filter(None, [self.source]), *(self.path_of(name) for name in named if isinstance(name, str))]

    def path_of(self, name: str) -> str:
        """A name in a TOML file is relative to that file."""
        return os.path.join(os.path.dirname(self.source or ""), name)

    def build(self, settings: Mapping[str, Any], cost_unit: float = 1.0) -> Constraint:
        """The engine's constraint. From now on, messages that name it quote this rule as the user wrote it.

        `cost_unit` is one unit of the engine's cost, in the units in which users give prices.
        """
        arguments = {key: value for key, value in settings.items() if key not in self.kind.own}
        try:
            inner = getattr(equiclust, self.kind.name)(**arguments)
            constraint = softened(inner, self.price, cost_unit) if self.soft else inner
        except ValueError as error:
            raise ValueError(self._blamed(str(error))) from None
        if self.typed or self.source:
            quote_as(repr(constraint), self.typed or self.title)
            quote_as(repr(inner), self.typed or self.title)
        return constraint

    def _blamed(self, problem: str) -> str:
        if self.source:
            return f"{self.source}: {problem}"
        if self.typed and len(words := shlex.split(self.typed)) == 2:
            problem = re.sub(r"(?<=; got )\S+(?=\.$)", lambda _: words[1], problem)
        # --total and --mean can be repeated, so the flag alone would not say which one is wrong.
        if self.typed and self.kind.amounts:
            return f"{self.typed}: {problem.removeprefix(f'{self.kind.name}: ')}"
        return problem

    def notices(self) -> list[str]:
        """Warn of a list of bounds that looks like one number with thousands separators."""
        listed = any(isinstance(self.settings.get(side), list) for side in ("min", "max"))
        found = re.search(r"(?:[ :']|\.\.)-?(\d\d?(?:,\d{3})+)(?![\d,])", self.typed or "")
        if not (listed and found):
            return []
        return [
            f"In {self.typed}, {found[1]} is read as one bound for each cluster. "
            f"If it is one number, write {found[1].replace(',', '')}."
        ]


def can_be_soft(kind: Kind) -> bool:
    return not getattr(equiclust, kind.name)._never_soft


def softened(constraint: Constraint, price: float | None, cost_unit: float) -> Soft:
    """A soft constraint, for a price as users give it."""
    soft = Soft(constraint, price)
    return soft if price is None or cost_unit == 1 else Soft(constraint, price / cost_unit)


def _flat(kind: Kind, key: str, value: Any, place: str) -> Any:
    """A setting with `{sex = {F = 1}}` as `{"sex=F" = 1}`, and nothing nested further than its kind allows."""
    if isinstance(value, dict) and key in kind.by_group:
        nested = {column: inner for column, inner in value.items() if isinstance(inner, dict)}
        value = {group: each for group, each in value.items() if group not in nested} | {
            f"{column}={group}": each for column, inner in nested.items() for group, each in inner.items()
        }
    entries = list(value.values()) if isinstance(value, dict) else value if isinstance(value, list) else []
    if key in ("matrix", "bridges", kind.pairs):
        entries = [count for line in entries for count in (line if isinstance(line, list) else [line])]
    if any(isinstance(entry, dict | list) for entry in entries):
        raise ValueError(f"{place}: {key} has a list or a table where a single value belongs.")
    return value


def written_text(path: str) -> str:
    """A file's text, in whichever encoding an editor saved it."""
    return decode(Path(path).read_bytes(), None, path)[0].decode()


def rules_from_toml(path: str) -> list[Rule]:
    """Each table, `[size]` or `[[linear]]`, is a constraint, and its keys are that constraint's parameters."""
    try:
        tables = tomllib.loads(written_text(path))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise ValueError(f"{path} is not valid TOML: {error}.") from None
    rules = []
    for name, entries in tables.items():
        kind = re.sub("[-_]", "", name.casefold())
        if kind not in KINDS:
            raise ValueError(f"{path}: there is no constraint [{name}]. {suggestion(name, KINDS)}")
        known = {
            field.name: field.default is MISSING for field in fields(getattr(equiclust, KINDS[kind].name)) if field.init
        } | dict.fromkeys([*KINDS[kind].own, *("soft", "price") * can_be_soft(KINDS[kind])], False)
        for settings in entries if isinstance(entries, list) else [entries]:
            if not isinstance(settings, dict):
                raise ValueError(f"{path}: write [{name}] on a line of its own, and its settings below it.")
            if unknown := [key for key in settings if key not in known]:
                raise ValueError(f"{path}: [{name}] has no setting {unknown[0]!r}. {suggestion(unknown[0], known)}")
            given = {*KINDS[kind].defaults, *settings, "named_in" in settings and KINDS[kind].pairs}
            if absent := [key for key, needed in known.items() if needed and key not in given]:
                raise ValueError(f"{path}: [{name}] needs the setting {absent[0]!r}.")
            rules.append(
                Rule.written(
                    kind,
                    {key: _flat(KINDS[kind], key, value, f"{path}: [{name}]") for key, value in settings.items()},
                    path,
                )
            )
    if not rules:
        raise ValueError(f"{path} has no constraints. Start each with its name, such as [size].")
    return rules
