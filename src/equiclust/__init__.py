"""Clustering under fairness and size constraints.

Only the names in `equiclust.__all__` are public. They load on first use, so that the command line starts at once.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from equiclust import _moved

if TYPE_CHECKING:
    from equiclust._api import *  # noqa: F403

__version__ = "0.1.0"

_moved.register()


def __getattr__(name: str) -> Any:
    if name == "__all__" or (name[:1] != "_" and name not in _PACKAGES):
        api = import_module("equiclust._api")
        if name == "__all__" or name in api.__all__:
            return getattr(api, name)
    raise AttributeError(f"module 'equiclust' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__getattr__("__all__"), "__version__"]


# `from equiclust import report` asks for the attribute first, and must not load the engine.
_PACKAGES = ("cli", "report")
