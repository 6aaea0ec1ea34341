"""Giving results to users as data frames, in whichever library they have."""

from importlib.util import find_spec
from typing import Any

import narwhals as nw


def frame_of(columns: dict[str, Any], backend: str | None) -> Any:
    """`backend` is "pandas" or "polars". With None it is pandas, if that is installed."""
    chosen: Any = backend or ("pandas" if find_spec("pandas") else "polars")
    return nw.from_dict(columns, backend=chosen).to_native()
