"""Numbers and lists as people write them."""

import math
from collections.abc import Iterable
from decimal import ROUND_CEILING, Context
from typing import Any

import numpy as np


def figure(value: float, digits: int = 6) -> str:
    """A number as people write it: whole from `digits` figures up, and with an exponent only at the extremes."""
    if math.isnan(value):
        return "-"
    return f"{value:,.0f}" if 10 ** (digits - 1) <= abs(value) < 1e15 else f"{value:,.{digits}g}"


def percent(share: float) -> str:
    """A share, with more decimals if it is small."""
    return "-" if math.isnan(share) else f"{share:.{1 if abs(share) >= 0.1 or not share else 2}%}"


def signed_percents(parts: np.ndarray) -> list[str]:
    """Distances from a target, with decimals enough for two digits of the greatest, however small that is."""
    greatest = np.abs(np.nan_to_num(parts)).max()
    decimals = 1 if greatest < 1e-12 else max(1, -1 - math.floor(math.log10(greatest)))
    texts = ("-" if math.isnan(part) else f"{part:+z,.{decimals}%}".replace("-", "−") for part in parts)
    return [text if text.strip("+0.%") else text.lstrip("+") for text in texts]


def proven_percent(part: float) -> str:
    """Rounded up, so that a bound stays true."""
    if part < 1e-6:
        return "0.0001%"
    return f"{Context(3, ROUND_CEILING).create_decimal(repr(100 * float(part))).normalize():,f}%"


def exact_percent(share: float) -> str:
    return f"{100 * float(share):.8g}%"


def _looks_typed(value: float) -> bool:
    return float(f"{value:.9g}") == value


def bound(value: float) -> str:
    """In full if it looks as typed, and rounded if it was worked out."""
    return figure(value, 9 if _looks_typed(value) else 6)


def told_apart(value: float, limit: float) -> tuple[str, str]:
    """A value and the bound that it passes. Each is whole if it looks as typed, or else has the digits that differ."""
    digits = next((count for count in range(5, 15) if f"{value:.{count}g}" != f"{limit:.{count}g}"), 15)
    first, second = (figure(each, max(digits, 9) if _looks_typed(each) else digits) for each in (value, limit))
    # One number in full may equal the other's rounding.
    return (first, second) if first != second else (figure(value, 15), figure(limit, 15))


def some(names: Iterable[Any], most: int = 12) -> str:
    names = list(map(str, names))
    return ", ".join(names[:most]) + (f" and {len(names) - most:,} more" if len(names) > most else "")


def shortened(text: object, room: int) -> str:
    """Users' text on one line, cut in the middle, since long names tend to differ at one end."""
    plain = " ".join("".join(each if each.isprintable() else " " for each in str(text)).split())
    return plain if len(plain) <= room else f"{plain[: room // 2]}…{plain[len(plain) - (room - 1) // 2 :]}"
