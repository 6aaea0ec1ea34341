"""The constraints that the command line offers. Each has one entry here, and needs no other line in this package.

An entry is a function from the constraint's flags to the constraints that they ask for. For each, it yields the flags
as they were typed, which messages quote, and the settings. `@kind` names the Python class, which also gives the
constraint its table in a TOML file, and says what its settings refer to.
"""

import math
import re
import shlex
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from fractions import Fraction
from functools import partial
from typing import Annotated, Any

from equiclust.cli.declaring import Text, Texts, option

_Settings = Iterator[tuple[str, dict[str, Any]]]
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
        amounts: its setting that names a column of numbers, and `keys` one that names a column of any values.
        pairs: its setting that holds pairs of rows. Users give a file of them, or in TOML a list.
        distance: its setting that is a distance, which users give in kilometres for places on the Earth.
        defaults: settings that users may leave out, though the class needs them.
        own: settings that the command line acts on itself, and the class does not take.
        needs_memory: whether it needs the whole table in memory.
    """

    name: str
    flags: Callable[..., _Settings]
    on_groups: bool = False
    by_group: tuple[str, ...] = ()
    protects: bool = False
    colours: bool = False
    amounts: str | None = None
    keys: str | None = None
    pairs: str | None = None
    distance: str | None = None
    defaults: Mapping[str, Any] = field(default_factory=dict)
    own: tuple[str, ...] = ()
    needs_memory: bool = False


KINDS: dict[str, Kind] = {}
# In place of pairs: the rows whose places or shapes are next to each other.
ADJACENT = object()


def kind(name: str, **facts: Any) -> Callable[[Callable[..., _Settings]], Kind]:
    return lambda entry: KINDS.setdefault(name.lower(), Kind(name, entry, **facts))


def kind_of(constraint: object) -> Kind:
    return KINDS[type(constraint).__name__.lower()]


def typed(flag: str, *values: str | None) -> str:
    """A flag as it was typed, once for each value that was given. A value that ends in a dot is put in quotes."""
    quoted = (shlex.quote(each) for each in values if each is not None)
    shown = (f"'{each}'" if each.endswith(".") else each for each in quoted)
    return " ".join(f"{flag} {each}" for each in shown)


def number(text: str, flag: str) -> int | float:
    """A number written as 0.1, 10% or 1/3."""
    try:
        if re.search(r"[eE][-+]?0*[1-9]\d{3}", text):  # An exact fraction with such an exponent would exhaust memory.
            raise OverflowError
        value = Fraction(text.strip().removesuffix("%")) / (100 if text.strip().endswith("%") else 1)
        return int(value) if value.denominator == 1 and math.isfinite(value) else float(value)
    except (ValueError, ZeroDivisionError, OverflowError):
        raise ValueError(f"{flag} takes a number, such as 0.25, 25% or 1/4, and not {text!r}.") from None


def _per_cluster(text: str | None, flag: str) -> Any:
    """One number, or one for each cluster."""
    if text is None:
        return None
    if re.search(r",0\d", text):
        raise ValueError(f"{flag}: commas separate the bounds of clusters. Write {text} without thousands separators.")
    if "%" in text:
        raise ValueError(f"{flag} takes amounts here, and not percentages, so it cannot be {text}.")
    bounds = [number(each, flag) for each in text.split(",")]
    return bounds if len(bounds) > 1 else bounds[0]


def _on_column(entry: str, flag: str, relative: str, forms: str) -> dict[str, Any]:
    """The settings for COLUMN:LEAST..MOST, of which either side may be left out, or for COLUMN:`relative`."""
    column, _, bounds = entry.rpartition(":")
    if not column.strip() or bounds.strip() in ("", "..") or "..." in bounds:
        raise ValueError(f"{flag} takes a column, a colon and its bounds, as in {forms}, and not {entry!r}.")
    if ".." not in bounds:
        return {"column": column, relative: number(bounds, flag)}
    least, _, most = bounds.partition("..")
    return {"column": column, "min": _per_cluster(least or None, flag), "max": _per_cluster(most or None, flag)}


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
        yield typed("--tolerance", tolerance), {"tolerance": number(tolerance, "--tolerance")}
        return
    pairs = re.findall(r"(.+?)=([^=,]*)(?:,|$)", tolerance)
    if not pairs or ",".join(map("=".join, pairs)) != tolerance:
        raise ValueError(f"--tolerance takes one number, or one for each column (sex=0.1,race=0.3), not {tolerance!r}.")
    by_column = {column: number(value, "--tolerance") for column, value in pairs}
    yield typed("--tolerance", tolerance), {"tolerance": by_column}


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
            yield typed(flag, entry), {side: {group: number(share, flag)} if group else number(share, flag)}


@kind("Balance", on_groups=True)
def _balance(
    balance: Annotated[Text, _flag("--balance", "R", "Smallest group ÷ largest is at least R.")] = None,
) -> _Settings:
    if balance is not None:
        yield typed("--balance", balance), {"ratio": number(balance, "--balance")}


@kind("Diversity", on_groups=True)
def _diversity(
    diversity: Annotated[Text, _flag("--diversity", "L", "No group is more than 1/L of a cluster.")] = None,
) -> _Settings:
    if diversity is not None:
        yield typed("--diversity", diversity), {"l": number(diversity, "--diversity")}


@kind("Chromatic", on_groups=True, protects=True, colours=True, needs_memory=True)
def _chromatic(
    chromatic: Annotated[Texts, _flag("--chromatic", "COLUMN", "Keep rows apart that share a value here.")] = None,
) -> _Settings:
    if chromatic:
        yield typed("--chromatic", *chromatic), {"columns": list(chromatic)}


@kind("Even", on_groups=True, protects=True)
def _even(
    even: Annotated[
        Texts, _flag("--even", "A,B", "Spread each group of these columns as evenly as rows allow.")
    ] = None,
) -> _Settings:
    if even:
        yield typed("--even", *even), {"columns": list(even)}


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
    equal_size: Annotated[bool, _flag("--equal-size", None, "Make the sizes as equal as whole rows allow.")] = False,
    size_tolerance: Annotated[
        Text, _flag("--size-tolerance", "T", "Keep each size within this fraction of the rows ÷ k, such as 5%.")
    ] = None,
) -> _Settings:
    if min_size is not None or max_size is not None:
        flags = f"{typed('--min-size', min_size)} {typed('--max-size', max_size)}".strip()
        yield flags, {"min": _per_cluster(min_size, "--min-size"), "max": _per_cluster(max_size, "--max-size")}
    if equal_size and size_tolerance is not None:
        raise ValueError("--equal-size is --size-tolerance 0. Give one of them.")
    if equal_size:
        yield "--equal-size", {"tolerance": 0}
    if size_tolerance is not None:
        yield typed("--size-tolerance", size_tolerance), {"tolerance": number(size_tolerance, "--size-tolerance")}


@kind("Total", amounts="column")
def _total(
    total: Annotated[
        Texts,
        _flag(
            "--total", "COLUMN:BOUNDS", "Bound a column's sum: kg:..1200, kg:800..1200, or clients:5% of an even part."
        ),
    ] = None,
) -> _Settings:
    for entry in total or ():
        settings = _on_column(entry, "--total", "tolerance", "kg:..1200, kg:800..1200 or clients:5%")
        if settings.get("tolerance", 0) >= 1 and "%" not in entry.rpartition(":")[2]:
            column, _, bound = entry.rpartition(":")
            raise ValueError(
                f"--total {entry} is unclear. Write {column}:..{bound} for at most, or {entry}.. for at least."
            )
        yield typed("--total", entry), settings


@kind("Mean", amounts="column")
def _mean(
    mean: Annotated[
        Texts,
        _flag(
            "--mean", "COLUMN:BOUNDS", "Bound a column's mean: age:30..40, or score:2 for within 2 of the overall mean."
        ),
    ] = None,
) -> _Settings:
    for entry in mean or ():
        if entry.rstrip().endswith("%"):
            raise ValueError(f"--mean takes the column's own units, as in score:2, and not a percentage: {entry!r}.")
        yield typed("--mean", entry), _on_column(entry, "--mean", "within", "age:30..40, age:..40 or score:2")


@kind("Together", keys="column", pairs="pairs", needs_memory=True)
def _together(
    together: Annotated[Texts, _flag("--together", "COLUMN", "Keep rows together that share a value here.")] = None,
    together_pairs: Annotated[
        Texts, _flag("--together-pairs", "FILE", "Keep each pair together. The file has two columns of --id values.")
    ] = None,
) -> _Settings:
    yield from ((typed("--together", column), {"column": column}) for column in together or ())
    yield from ((typed("--together-pairs", file), {"pairs": file}) for file in together_pairs or ())


@kind("Apart", pairs="pairs", needs_memory=True)
def _apart(
    apart_pairs: Annotated[Texts, _flag("--apart-pairs", "FILE", "Keep each pair apart, likewise.")] = None,
) -> _Settings:
    yield from ((typed("--apart-pairs", file), {"pairs": file}) for file in apart_pairs or ())


@kind("Radius", distance="max", needs_memory=True)
def _radius(
    radius: Annotated[
        Text, _flag("--radius", "D", "Keep each row this near its centre: in km for places, or else after scaling.")
    ] = None,
) -> _Settings:
    if radius is not None:
        yield typed("--radius", radius), {"max": number(radius, "--radius")}


@kind(
    "Connected", pairs="neighbors", defaults={"neighbors": ADJACENT}, own=("bridges", "contiguity"), needs_memory=True
)
def _connected(
    connected: Annotated[
        bool, _flag("--connected", None, "Keep each cluster in one piece, of nearby places or touching polygons.")
    ] = False,
    neighbors: Annotated[
        Text, _flag("--neighbors", "FILE", "The same, with the pairs of neighbours from a file of --id values.")
    ] = None,
    bridges: Annotated[
        Texts,
        _flag("--bridges", "FILE|nearest", "More pairs of neighbours: from a file, or the shortest that join islands."),
    ] = None,
    contiguity: Annotated[
        Text, _flag("--contiguity", "edge|corner", "What polygons must share to be neighbours. Default: corner.")
    ] = None,
) -> _Settings:
    given = {"neighbors": neighbors, "bridges": bridges or None, "contiguity": contiguity}
    if connected or neighbors is not None:
        flags = typed("--neighbors", neighbors) or "--connected"
        yield flags, {name: value for name, value in given.items() if value is not None}
    elif bridges or contiguity is not None:
        flag = "--bridges" if bridges else "--contiguity"
        raise ValueError(f"{flag} changes the neighbours of --connected. Give --connected too.")
