"""The constraints that the command line offers. Each has one entry here, and needs no other line in this package.

An entry is a function from the constraint's flags to the settings of each constraint that they ask for. `@kind` names
the Python class, which also gives the constraint its table in a TOML file, and says what its settings refer to.
"""

import inspect
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from fractions import Fraction
from functools import partial
from typing import TYPE_CHECKING, Annotated, Any

from equiclust.cli.options import Text, Texts, option

if TYPE_CHECKING:
    from equiclust.cli.rules import Rule

_Settings = Iterator[dict[str, Any]]
_flag = partial(option, "Constraints")


@dataclass(frozen=True)
class Kind:
    """What the command line has to know of a constraint.

    Attributes:
        name: its class in `equiclust`. In lower case, its table in a TOML file.
        flags: its entry.
        on_groups: whether it is about the groups of protected columns.
        by_group: its settings that may have a value for each group.
        protects: whether the `columns` that it names become protected ones, if they are not.
        colours: whether those may have any number of values. Other constraints then leave them alone.
        needs_memory: whether it needs the whole table in memory.
    """

    name: str
    flags: Callable[..., _Settings]
    on_groups: bool = False
    by_group: tuple[str, ...] = ()
    protects: bool = False
    colours: bool = False
    needs_memory: bool = False


KINDS: dict[str, Kind] = {}


def kind(name: str, **facts: Any) -> Callable[[Callable[..., _Settings]], Kind]:
    return lambda entry: KINDS.setdefault(name.lower(), Kind(name, entry, **facts))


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


@kind("Proportional", on_groups=True)
def _proportional(
    tolerance: Annotated[
        Text,
        _flag(
            "--tolerance",
            "T",
            "Keep each group's share between r(1 − T) and r / (1 − T), r being its overall share. By column: "
            "sex=0.1,race=0.3. Default: 0.2, if no other constraint is on the groups.",
        ),
    ] = None,
) -> _Settings:
    if tolerance is None:
        return
    if "=" not in tolerance:
        yield {"tolerance": number(tolerance, "--tolerance")}
        return
    pairs = re.findall(r"(.+?)=([^=,]*)(?:,|$)", tolerance)
    if not pairs or ",".join(map("=".join, pairs)) != tolerance:
        raise ValueError(f"--tolerance takes one number, or one for each column (sex=0.1,race=0.3), not {tolerance!r}.")
    yield {"tolerance": {column: number(value, "--tolerance") for column, value in pairs}}


@kind("Shares", on_groups=True, by_group=("lower", "upper"))
def _shares(
    min_share: Annotated[
        Texts, _flag("--min-share", "GROUP:S", "Least share of a group (sex=F:0.4) or of all (0.1). Repeatable.")
    ] = None,
    max_share: Annotated[Texts, _flag("--max-share", "GROUP:S", "Greatest share, likewise.")] = None,
) -> _Settings:
    for side, flag, entries in (("lower", "--min-share", min_share), ("upper", "--max-share", max_share)):
        for entry in entries or ():
            group, _, share = entry.rpartition(":")
            if "=" in share:
                raise ValueError(f"{flag} takes a group, a colon and a share, as in sex=F:0.4, and not {share!r}.")
            yield {side: {group: number(share, flag)} if group else number(share, flag)}


@kind("Balance", on_groups=True)
def _balance(
    balance: Annotated[Text, _flag("--balance", "R", "Smallest group ÷ largest is at least R.")] = None,
) -> _Settings:
    if balance is not None:
        yield {"ratio": number(balance, "--balance")}


@kind("Diversity", on_groups=True)
def _diversity(
    diversity: Annotated[Text, _flag("--diversity", "L", "No group is more than 1/L of a cluster.")] = None,
) -> _Settings:
    if diversity is not None:
        yield {"l": number(diversity, "--diversity")}


@kind("Chromatic", on_groups=True, protects=True, colours=True, needs_memory=True)
def _chromatic(
    chromatic: Annotated[Texts, _flag("--chromatic", "COLUMN", "Keep rows apart that share a value here.")] = None,
) -> _Settings:
    if chromatic:
        yield {"columns": list(chromatic)}


@kind("Counts", on_groups=True, by_group=("matrix",))
def _counts() -> _Settings:
    """Only in a TOML file."""
    yield from ()


@kind("Linear", on_groups=True, by_group=("coefficients", "lower", "upper"))
def _linear() -> _Settings:
    """Only in a TOML file."""
    yield from ()


@kind("Size")
def _size(
    min_size: Annotated[
        Text, _flag("--min-size", "N", "Least rows (or weight) in a cluster, or one each: 5,5,9.")
    ] = None,
    max_size: Annotated[Text, _flag("--max-size", "N", "Most rows (or weight) in a cluster, or one each.")] = None,
) -> _Settings:
    if min_size is not None or max_size is not None:
        yield {"min": _sizes(min_size, "--min-size"), "max": _sizes(max_size, "--max-size")}


def constraints(
    rules_file: Annotated[
        Text, _flag("--constraints", "FILE.toml", "More constraints, exact counts and linear rules among them.")
    ] = None,
    **given: Any,
) -> "list[Rule]":
    """The flags of every entry as one group, for `declaring.flags`."""
    from equiclust.cli.rules import Rule, rules_from_toml

    rules = []
    for name, entry in KINDS.items():
        own = {flag: given[flag] for flag in inspect.signature(entry.flags).parameters if flag in given}
        rules += [Rule(name, settings) for settings in entry.flags(**own)]
    return rules + ([] if rules_file is None else rules_from_toml(rules_file))


constraints.__signature__ = inspect.Signature(  # type: ignore[attr-defined]
    [flag for entry in KINDS.values() for flag in inspect.signature(entry.flags).parameters.values()]
    + [inspect.signature(constraints).parameters["rules_file"]]
)
