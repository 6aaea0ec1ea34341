"""Clustering under fairness and size constraints.

Only the names in `equiclust.__all__` are public. They load on first use, so that the command line starts at once.
"""

# scikit-learn needs these two, and they cannot be imported once the main thread has ended. Importing them now lets a
# thread that outlives the main one be the first to use a public name.
import concurrent.futures.process
import concurrent.futures.thread  # noqa: F401
from importlib import import_module
from typing import TYPE_CHECKING, Any

from equiclust import _moved
from equiclust._public import _new_instance as _new_instance
from equiclust._version import __version__ as __version__

if TYPE_CHECKING:
    from equiclust._api import *  # noqa: F403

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
