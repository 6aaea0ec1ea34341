"""The libraries of the optional extra `geo`, which load only when a file needs them."""

import importlib
from typing import Any

from equiclust.cli.tables.table import TableError


def geo_module(name: str, purpose: str) -> Any:
    """Import Shapely, pyogrio or pyproj, or say that `purpose` needs it."""
    try:
        return importlib.import_module(name)
    except ImportError:
        raise TableError(f"{purpose} needs {name}. Install it with: pip install 'equiclust[geo]'") from None
