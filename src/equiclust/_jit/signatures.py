"""The kernels that ordinary calls need, with the types of their arguments, so that they can be compiled ahead.

`signatures.json` lists them, and `make kernels` writes it. An entry that is missing or out of date costs only time.
"""

from __future__ import annotations

import json
from collections.abc import Sequence
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba import types

from equiclust._files import replacing

_PATH = Path(__file__).with_name("signatures.json")
# The list has two sections: the kernels of a small fit, and those of all other ordinary calls. The first is sorted by
# size. Helpers start with its largest kernels, so that the caller does not have to wait for one at the end.
FIRST, REST = "first", "rest"


@dataclass(frozen=True)
class Specialisation:
    """A kernel, for arguments of certain Numba types."""

    module: str
    name: str
    arguments: tuple

    @property
    def entry(self) -> list[Any]:
        return [self.module, self.name, *map(_described, self.arguments)]

    @classmethod
    def of(cls, entry: Sequence[Any]) -> Specialisation:
        module, name, *arguments = entry
        return cls(module, name, tuple(map(_type, arguments)))

    @property
    def kernel(self) -> Any:
        return getattr(import_module(self.module), self.name)


def _described(kind: types.Type) -> Any:
    """An array as "float64 2 C", a tuple as a list, a named tuple as {"module:Class": list}, and a scalar by name.

    A record is its fields' names and types, as in "row:int64,cost:float64".
    """
    if isinstance(kind, types.Array):
        return f"{_described(kind.dtype)} {kind.ndim} {kind.layout}{'' if kind.mutable else ' readonly'}"
    if isinstance(kind, types.Record):
        return ",".join(f"{name}:{field}" for name, field in kind.members)
    if isinstance(kind, types.BaseNamedTuple):
        return {f"{kind.instance_class.__module__}:{kind.instance_class.__name__}": list(map(_described, kind))}
    if isinstance(kind, types.BaseTuple):
        return list(map(_described, kind))
    return str(kind)


def _scalar(name: str) -> types.Type:
    if ":" in name:
        return numba.from_dtype(np.dtype([tuple(field.split(":")) for field in name.split(",")], align=True))
    return types.boolean if name == "bool" else getattr(types, name)


def _type(described: Any) -> types.Type:
    if isinstance(described, list):
        return types.BaseTuple.from_types(list(map(_type, described)))
    if isinstance(described, dict):
        ((path, fields),) = described.items()
        module, name = path.split(":")
        return types.BaseTuple.from_types(list(map(_type, fields)), getattr(import_module(module), name))
    name, *array = described.split()
    scalar = _scalar(name)
    return types.Array(scalar, int(array[0]), array[1], readonly="readonly" in array) if array else scalar


def listed(section: str) -> list[list[Any]]:
    """Entries for `Specialisation.of`."""
    return json.loads(_PATH.read_text("utf-8"))[section]


def write(sections: dict[str, list[Specialisation]]) -> None:
    """One line for each entry, so that changes read well."""
    lines = {name: ",\n".join(json.dumps(each.entry) for each in section) for name, section in sections.items()}
    with replacing(_PATH) as scratch:
        scratch.write_text("{" + ",\n".join(f'"{name}": [\n{text}\n]' for name, text in lines.items()) + "}\n", "utf-8")
