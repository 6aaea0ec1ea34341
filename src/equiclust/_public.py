"""Naming a public class in a pickle as `equiclust.Name`, whichever private module defines it.

Setting the class's `__module__` would do that too, but `inspect.getsource` could then no longer find the class.
"""

from importlib import import_module
from typing import Any


def is_public(kind: type) -> bool:
    return getattr(import_module("equiclust"), kind.__name__, None) is kind


def _new_instance(name: str, *arguments: Any) -> Any:
    """An instance of the public class of that name, whose state pickle then sets."""
    kind = getattr(import_module("equiclust"), name)
    return kind.__new__(kind, *arguments)


# Pickles name this function as `equiclust._new_instance`, so that name must stay.
_new_instance.__module__ = "equiclust"


def reduced(instance: Any, state: Any, *arguments: Any) -> tuple:
    """What `__reduce__` returns for an instance of a public class. The arguments go to the class's `__new__`."""
    return _new_instance, (type(instance).__name__, *arguments), state
