"""Sending a function to where the rows lie, without the things that only its sender has."""

import io
import pickle
import sys
from collections.abc import Callable
from importlib import import_module
from typing import Any

import cloudpickle
from numba.extending import is_jitted

from equiclust._run import Run, running
from equiclust.data.chunks import Chunks, is_dask


def _imported(module: str, name: str) -> Any:
    return getattr(import_module(module), name)


class _Packer(cloudpickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, Run):
            return Run, ()
        if isinstance(value, Chunks) or (not isinstance(value, type) and is_dask(value)):
            # A task sees only the chunks that it is handed.
            return type(None), ()
        if is_jitted(value):
            # Numba would send the bytecode, which every worker would compile afresh and not find in its cache.
            module, name = value.py_func.__module__, value.py_func.__name__
            if module.startswith("equiclust.") and getattr(sys.modules[module], name, None) is value:
                return _imported, (module, name)
        return super().reducer_override(value)


def packed(function: Callable[..., Any]) -> bytes:
    """The function with its variables as they are now, so that a task run again later gives the same result."""
    buffer = io.BytesIO()
    _Packer(buffer).dump(function)
    return buffer.getvalue()


def call_packed(function: bytes, *arguments: Any) -> Any:
    with running(1):
        return pickle.loads(function)(*arguments)
