"""Reading constraints as users write them: in flags, or in a TOML file."""

import re
import tomllib
from collections.abc import Sequence
from dataclasses import MISSING, fields
from fractions import Fraction
from pathlib import Path
from typing import Any

from equiclust.cli.tables.encodings import decode
from equiclust.constraints.groups import suggestion
from equiclust.jobs.rules import BY_GROUP, KINDS, Rule


def number(text: str, flag: str) -> int | float:
    """A number written as 0.1, 10% or 1/3."""
    try:
        value = Fraction(text.strip().removesuffix("%")) / (100 if text.strip().endswith("%") else 1)
        return int(value) if value.denominator == 1 else float(value)
    except (ValueError, ZeroDivisionError, OverflowError):
        raise ValueError(f"{flag} takes a number, such as 0.25, 25% or 1/4, and not {text!r}.") from None


def _sizes(text: str | None, flag: str) -> Any:
    if text is None:
        return None
    if re.search(r",0\d", text):
        raise ValueError(f"{flag}: commas part the sizes of clusters. Write {text} without thousands separators.")
    if "%" in text:
        raise ValueError(f"{flag} counts rows, or weight, so it cannot be {text}.")
    sizes = [number(part, flag) for part in text.split(",")]
    return sizes if len(sizes) > 1 else sizes[0]


def _tolerance(text: str) -> Any:
    if "=" not in text:
        return number(text, "--tolerance")
    pairs = re.findall(r"(.+?)=([^=,]*)(?:,|$)", text)
    if not pairs or ",".join(map("=".join, pairs)) != text:
        raise ValueError(f"--tolerance takes one number, or one for each column (sex=0.1,race=0.3), not {text!r}.")
    return {column: number(value, "--tolerance") for column, value in pairs}


def rules_from_flags(
    *,
    tolerance: str | None = None,
    sizes: tuple[str | None, str | None] = (None, None),
    shares: tuple[Sequence[str], Sequence[str]] = ((), ()),
    balance: str | None = None,
    diversity: str | None = None,
    chromatic: Sequence[str] = (),
) -> list[Rule]:
    """`sizes` and `shares` are pairs: the least, then the most."""
    rules = [] if tolerance is None else [Rule("proportional", {"tolerance": _tolerance(tolerance)})]
    for side, flag, entries in zip(("lower", "upper"), ("--min-share", "--max-share"), shares, strict=True):
        for group, _, share in (entry.rpartition(":") for entry in entries):
            if "=" in share:
                raise ValueError(f"{flag} takes a group, a colon and a share, as in sex=F:0.4, and not {share!r}.")
            rules.append(Rule("shares", {side: {group: number(share, flag)} if group else number(share, flag)}))
    if balance is not None:
        rules.append(Rule("balance", {"ratio": number(balance, "--balance")}))
    if diversity is not None:
        rules.append(Rule("diversity", {"l": number(diversity, "--diversity")}))
    if chromatic:
        rules.append(Rule("chromatic", {"columns": list(chromatic)}))
    if sizes != (None, None):
        rules.append(Rule("size", {"min": _sizes(sizes[0], "--min-size"), "max": _sizes(sizes[1], "--max-size")}))
    return rules


def _flat(key: str, value: Any, place: str) -> Any:
    """A setting with `{sex = {F = 1}}` as `{"sex=F" = 1}`, and nothing nested further than its kind allows."""
    if isinstance(value, dict) and key in BY_GROUP:
        nested = {column: inner for column, inner in value.items() if isinstance(inner, dict)}
        value = {group: each for group, each in value.items() if group not in nested} | {
            f"{column}={group}": each for column, inner in nested.items() for group, each in inner.items()
        }
    entries = list(value.values()) if isinstance(value, dict) else value if isinstance(value, list) else []
    if key == "matrix":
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
    except tomllib.TOMLDecodeError as error:
        raise ValueError(f"{path} is not valid TOML: {error}.") from None
    rules = []
    for name, entries in tables.items():
        kind = name.casefold()
        if kind not in KINDS:
            raise ValueError(f"{path}: there is no constraint [{name}]. {suggestion(name, KINDS)}")
        known = {field.name: field.default is MISSING for field in fields(KINDS[kind])}
        for settings in entries if isinstance(entries, list) else [entries]:
            if not isinstance(settings, dict):
                raise ValueError(f"{path}: write [{name}] on a line of its own, and its settings below it.")
            if unknown := [key for key in settings if key not in known]:
                raise ValueError(f"{path}: [{name}] has no setting {unknown[0]!r}. {suggestion(unknown[0], known)}")
            if absent := [key for key, needed in known.items() if needed and key not in settings]:
                raise ValueError(f"{path}: [{name}] needs the setting {absent[0]!r}.")
            rules.append(
                Rule(kind, {key: _flat(key, value, f"{path}: [{name}]") for key, value in settings.items()}, path)
            )
    if not rules:
        raise ValueError(f"{path} has no constraints. Start each with its name, such as [size].")
    return rules
