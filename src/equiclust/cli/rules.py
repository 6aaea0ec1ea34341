"""Constraints as the user wrote them, in flags or in a TOML file, before any table is read."""

import os
import tomllib
from collections.abc import Mapping
from dataclasses import MISSING, dataclass, field, fields
from pathlib import Path
from typing import Any

import equiclust
from equiclust.cli.constraints import KINDS, Kind
from equiclust.cli.tables.encodings import decode
from equiclust.constraints.base import Constraint
from equiclust.constraints.groups import suggestion


@dataclass(frozen=True)
class Rule:
    """A constraint whose columns and groups are still spelled as the user typed them. `source` is its TOML file."""

    name: str
    settings: Mapping[str, Any] = field(default_factory=dict)
    source: str | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "settings", {**self.kind.defaults, **self.settings})
        self.build({key: [] if key == self.kind.pairs else value for key, value in self.settings.items()})

    @property
    def kind(self) -> Kind:
        return KINDS[self.name]

    @property
    def title(self) -> str:
        """What messages call it."""
        if self.source:
            return f"[{self.name}] in {self.source}"
        if self.pairs_file is None:
            return f"--{self.name}"
        return f"--{self.name}-pairs" if self.kind.pairs == "pairs" else f"--{self.kind.pairs}"

    @property
    def columns(self) -> list[str]:
        named = self.settings.get("columns", [])
        return [str(name) for name in (named if isinstance(named, list | tuple) else [named])]

    @property
    def pairs_file(self) -> str | None:
        """A name in a TOML file is relative to that file."""
        name = self.settings.get(self.kind.pairs or "")
        if not isinstance(name, str):
            return None
        return os.path.join(os.path.dirname(self.source or ""), name)

    def build(self, settings: Mapping[str, Any]) -> Constraint:
        try:
            return getattr(equiclust, self.kind.name)(**settings)
        except ValueError as error:
            raise ValueError(f"{self.source}: {error}" if self.source else error) from None


def _flat(kind: Kind, key: str, value: Any, place: str) -> Any:
    """A setting with `{sex = {F = 1}}` as `{"sex=F" = 1}`, and nothing nested further than its kind allows."""
    if isinstance(value, dict) and key in kind.by_group:
        nested = {column: inner for column, inner in value.items() if isinstance(inner, dict)}
        value = {group: each for group, each in value.items() if group not in nested} | {
            f"{column}={group}": each for column, inner in nested.items() for group, each in inner.items()
        }
    entries = list(value.values()) if isinstance(value, dict) else value if isinstance(value, list) else []
    if key in ("matrix", kind.pairs):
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
        kind = name.casefold()
        if kind not in KINDS:
            raise ValueError(f"{path}: there is no constraint [{name}]. {suggestion(name, KINDS)}")
        known = {
            field.name: field.default is MISSING for field in fields(getattr(equiclust, KINDS[kind].name)) if field.init
        }
        for settings in entries if isinstance(entries, list) else [entries]:
            if not isinstance(settings, dict):
                raise ValueError(f"{path}: write [{name}] on a line of its own, and its settings below it.")
            if unknown := [key for key in settings if key not in known]:
                raise ValueError(f"{path}: [{name}] has no setting {unknown[0]!r}. {suggestion(unknown[0], known)}")
            if absent := [
                key for key, needed in known.items() if needed and key not in {**KINDS[kind].defaults, **settings}
            ]:
                raise ValueError(f"{path}: [{name}] needs the setting {absent[0]!r}.")
            rules.append(
                Rule(
                    kind,
                    {key: _flat(KINDS[kind], key, value, f"{path}: [{name}]") for key, value in settings.items()},
                    path,
                )
            )
    if not rules:
        raise ValueError(f"{path} has no constraints. Start each with its name, such as [size].")
    return rules
