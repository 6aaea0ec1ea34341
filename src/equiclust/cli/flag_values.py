"""Reading the values of flags: numbers, lists with an entry for each cluster, and a column with its bounds."""

import math
import re
import shlex
from fractions import Fraction
from typing import Any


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


def price(text: str, flag: str) -> int | float:
    """What one unit of something adds to the cost."""
    if "%" in text or (value := number(text, flag)) < 0:
        raise ValueError(f"{flag} takes a price of 0 or more, in units of the cost, and not {text!r}.")
    return value


def is_name(text: str) -> bool:
    """Whether a value starts as a column's name does, and not as a number."""
    return bool(re.match(r"\s*[^\W\d]", text)) and text.strip().lower() not in ("inf", "infinity", "nan")


def listed_numbers(text: str, flag: str) -> list[int | float] | dict[str, int | float]:
    """A number for each cluster: in their order, as in 5,5,9, or by their names, as in North=5,South=9."""
    if "=" not in text:
        return [number(each, flag) for each in text.split(",")]
    entries = [each.rpartition("=") for each in text.split(",")]
    by_name = {name.strip(): number(value, flag) for name, _, value in entries}
    if "" in by_name or len(by_name) < len(entries):
        raise ValueError(f"{flag} takes each cluster's name once with its number, as in A=5,B=9, and not {text!r}.")
    return by_name


def per_cluster(text: str | None, flag: str) -> Any:
    """One number, one for each cluster, or the name of a column of the sites."""
    if text is None:
        return None
    if is_name(text) and "=" not in text:
        return text.strip()
    if re.search(r",0\d", text) and "=" not in text:
        raise ValueError(f"{flag}: commas separate the bounds of clusters. Write {text} without thousands separators.")
    if "%" in text:
        raise ValueError(f"{flag} takes amounts here, and not percentages, so it cannot be {text}.")
    bounds = listed_numbers(text, flag)
    return bounds[0] if isinstance(bounds, list) and len(bounds) == 1 else bounds


def on_column(entry: str, flag: str, relative: str, forms: str) -> dict[str, Any]:
    """The settings for COLUMN:LEAST..MOST, of which either side may be left out, or for COLUMN:`relative`."""
    column, _, bounds = entry.rpartition(":")
    if not column.strip() or bounds.strip() in ("", "..") or "..." in bounds:
        raise ValueError(f"{flag} takes a column, a colon and its bounds, as in {forms}, and not {entry!r}.")
    if ".." not in bounds:
        return {"column": column, relative: number(bounds, flag)}
    least, _, most = bounds.partition("..")
    return {"column": column, "min": per_cluster(least or None, flag), "max": per_cluster(most or None, flag)}
