"""Stand-ins for modules that have moved, but that the oldest pickles name.

Those pickles name each class by the private module that defined it then. A stand-in returns today's public class.
"""

import sys
from importlib import import_module
from types import ModuleType
from typing import Any

# A parent is listed too, since Python imports it on the way.
_MOVED = ("equiclust.assignment", "equiclust.assignment.result")


def _public(name: str) -> Any:
    if name.startswith("_"):
        raise AttributeError(name)
    return getattr(import_module("equiclust"), name)


def register() -> None:
    for name in _MOVED:
        sys.modules[name] = module = ModuleType(name)
        vars(module).update(__getattr__=_public)
