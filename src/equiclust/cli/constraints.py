"""The constraints that the command line offers. Each has one entry here, and needs no other line in this package.

An entry is a function from the constraint's flags to the constraints that they ask for. For each, it yields the flags
as they were typed, which messages quote, and the settings. `@kind` names the Python class, which also gives the
constraint its table in a TOML file, and says what its settings refer to (see `kinds.py`).
"""

import math
import re
from functools import partial
from typing import Annotated

from equiclust.cli.declaring import Text, Texts, option
from equiclust.cli.flag_values import is_name, number, on_column, per_cluster, price, typed
from equiclust.cli.kinds import KINDS, Kind, kind
from equiclust.cli.kinds import Settings as _Settings

_flag, _wish, _site = (partial(option, panel) for panel in ("Constraints", "Soft rules and old plans", "Sites"))
# In place of pairs: the rows whose places or shapes are next to each other.
ADJACENT = object()


def kind_of(constraint: object) -> Kind:
    """The kind of a constraint, or of the rule inside a soft one."""
    return KINDS[type(getattr(constraint, "rule", constraint)).__name__.lower()]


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


@kind("Even", on_groups=True, protects=True, by_cluster={"parts": None})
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


@kind("Size", by_cluster={"min": 0, "max": math.inf, "parts": None}, site_amounts=("min", "max"))
def _size(
    min_size: Annotated[
        Text, _flag("--min-size", "N", "Least rows (or weight) in a cluster, or one each: 5,5,9.")
    ] = None,
    max_size: Annotated[Text, _flag("--max-size", "N", "The most, likewise, or a column of --candidates.")] = None,
    equal_size: Annotated[bool, _flag("--equal-size", None, "Make the sizes as equal as whole rows allow.")] = False,
    size_tolerance: Annotated[
        Text, _flag("--size-tolerance", "T", "Keep each size within this fraction of the rows ÷ k, such as 5%.")
    ] = None,
) -> _Settings:
    if min_size is not None or max_size is not None:
        flags = f"{typed('--min-size', min_size)} {typed('--max-size', max_size)}".strip()
        yield flags, {"min": per_cluster(min_size, "--min-size"), "max": per_cluster(max_size, "--max-size")}
    if equal_size and size_tolerance is not None:
        raise ValueError("--equal-size is --size-tolerance 0. Give one of them.")
    if equal_size:
        yield "--equal-size", {"tolerance": 0}
    if size_tolerance is not None:
        yield typed("--size-tolerance", size_tolerance), {"tolerance": number(size_tolerance, "--size-tolerance")}


@kind(
    "Total",
    amounts="column",
    by_cluster={"min": -math.inf, "max": math.inf, "parts": None},
    site_amounts=("min", "max"),
)
def _total(
    total: Annotated[
        Texts,
        _flag(
            "--total", "COLUMN:BOUNDS", "Bound a column's sum: kg:..1200, kg:800..1200, or clients:5% of an even part."
        ),
    ] = None,
) -> _Settings:
    for entry in total or ():
        settings = on_column(entry, "--total", "tolerance", "kg:..1200, kg:800..1200 or clients:5%")
        if settings.get("tolerance", 0) >= 1 and "%" not in entry.rpartition(":")[2]:
            column, _, bound = entry.rpartition(":")
            raise ValueError(
                f"--total {entry} is unclear. Write {column}:..{bound} for at most, or {entry}.. for at least."
            )
        yield typed("--total", entry), settings


@kind("Mean", amounts="column", defaults={"skip_missing": True})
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
        yield typed("--mean", entry), on_column(entry, "--mean", "within", "age:30..40, age:..40 or score:2")


@kind("Together", keys="column", pairs="pairs", own=("named_in",), needs_memory=True)
def _together(
    together: Annotated[Texts, _flag("--together", "COLUMN", "Keep rows together that share a value here.")] = None,
    together_pairs: Annotated[
        Texts, _flag("--together-pairs", "FILE", "Keep each pair together. The file has two columns of --id values.")
    ] = None,
    together_with: Annotated[
        Texts, _flag("--together-with", "A,B", "Keep each row with all the rows that these columns name by --id.")
    ] = None,
) -> _Settings:
    yield from ((typed("--together", column), {"column": column}) for column in together or ())
    yield from ((typed("--together-pairs", file), {"pairs": file}) for file in together_pairs or ())
    yield from ((typed("--together-with", columns), {"named_in": columns}) for columns in together_with or ())


@kind("Apart", pairs="pairs", own=("named_in",), needs_memory=True)
def _apart(
    apart_pairs: Annotated[
        Texts, _flag("--apart-pairs", "FILE", "Keep each pair apart, as in --together-pairs.")
    ] = None,
    apart_from: Annotated[
        Texts, _flag("--apart-from", "A,B", "Keep each row from all the rows that these columns name by --id.")
    ] = None,
) -> _Settings:
    yield from ((typed("--apart-pairs", file), {"pairs": file}) for file in apart_pairs or ())
    yield from ((typed("--apart-from", columns), {"named_in": columns}) for columns in apart_from or ())


@kind("WithOneOf", pairs="pairs", own=("named_in",), needs_memory=True)
def _with_one_of(
    with_one_of: Annotated[
        Texts, _flag("--with-one-of", "A,B", "Keep each row with at least one row that these columns name by --id.")
    ] = None,
) -> _Settings:
    yield from ((typed("--with-one-of", columns), {"named_in": columns}) for columns in with_one_of or ())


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


@kind("Pin", clusters="column", needs_memory=True)
def _pin(
    pin: Annotated[Texts, _wish("--pin", "COLUMN", "Put each row in the cluster named here. A blank is free.")] = None,
    keep: Annotated[Text, _wish("--keep", "COLUMN", "Change this old plan as little as the rules allow.")] = None,
    keep_price: Annotated[
        Text, _wish("--keep-price", "P", "Also change a row's cluster wherever that saves more than P of the cost.")
    ] = None,
) -> _Settings:
    yield from ((typed("--pin", column), {"column": column}) for column in pin or ())
    if keep is not None:
        cost = None if keep_price is None else price(keep_price, "--keep-price")
        yield typed("--keep", keep), {"column": keep, "soft": True, "price": cost}
    elif keep_price is not None:
        raise ValueError("--keep-price is the price of a change to an old plan. Name its column with --keep.")


@kind("LeaveOut", cost="price", weight="max")
def _leave_out(
    leave_out: Annotated[
        Text, _wish("--leave-out", "N|5%|fewest", "Let so many rows have no cluster, or as few as the rules allow.")
    ] = None,
    leave_out_price: Annotated[
        Text, _wish("--leave-out-price", "P", "Leave a row out wherever that saves more than P of the cost.")
    ] = None,
) -> _Settings:
    settings: dict[str, object] = {}
    fewest = leave_out is not None and leave_out.strip().lower() == "fewest"
    if leave_out is not None and not fewest:
        if is_name(leave_out) or number(leave_out, "--leave-out") < 0:
            raise ValueError(f"--leave-out takes a number of rows, a percentage or fewest, and not {leave_out!r}.")
        settings["max"] = leave_out if "%" in leave_out else number(leave_out, "--leave-out")
    if leave_out_price is not None:
        if fewest:
            raise ValueError("--leave-out fewest places every row that it can, at any cost. Give it or a price.")
        settings["price"] = price(leave_out_price, "--leave-out-price")
    if settings or fewest:
        yield f"{typed('--leave-out', leave_out)} {typed('--leave-out-price', leave_out_price)}".strip(), settings


@kind("WorstGroup", on_groups=True, group_columns="column")
def _worst_group(
    worst_group: Annotated[
        bool, _flag("--worst-group", None, "Lower the mean cost of the --protect group that is served worst.")
    ] = False,
) -> _Settings:
    if worst_group:
        yield "--worst-group", {}


@kind("OpeningCost", cost="cost", site_amounts=("cost",))
def _opening_cost(
    opening_cost: Annotated[
        Text, _site("--opening-cost", "N|COLUMN", "What each centre in use adds to the cost. Try it with -k auto.")
    ] = None,
) -> _Settings:
    if opening_cost is not None:
        cost = opening_cost.strip() if is_name(opening_cost) else price(opening_cost, "--opening-cost")
        yield typed("--opening-cost", opening_cost), {"cost": cost}


@kind("CenterCounts", site_keys="column", needs_memory=True)
def _center_counts(
    center_counts: Annotated[
        Texts,
        _site(
            "--center-counts", "COLUMN:BOUNDS", "Centres from each group of a column (sex:5..5), or one (sex=F:3..)."
        ),
    ] = None,
) -> _Settings:
    for entry in center_counts or ():
        settings = on_column(entry, "--center-counts", "exactly", "sex:5..5, sex:..6 or sex=F:3..")
        if "exactly" in settings:
            settings["min"] = settings["max"] = settings.pop("exactly")
        column, _, group = settings.pop("column").partition("=")
        bounds = {side: {group: bound} if group else bound for side, bound in settings.items() if bound is not None}
        yield typed("--center-counts", entry), {"column": column, **bounds}
