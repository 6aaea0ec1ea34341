"""The one file format for models, coresets and checkpoints: a ZIP of a JSON header and NumPy arrays."""

import json
import os
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from equiclust._files import replacing
from equiclust._version import __version__
from equiclust.storage.values import decode, encode

FilePath = str | os.PathLike[str]

VERSION = 3
_HEADER = "equiclust.json"


class WrongMetric(ValueError):
    """The file is sound, but `load` was not given the metric that it needs."""


@dataclass(frozen=True)
class Stored:
    kind: str
    state: dict[str, Any]
    metadata: dict[str, Any] | None


def write(path: FilePath, kind: str, state: dict[str, Any], metadata: dict[str, Any] | None) -> None:
    """Write a file atomically. Equal content gives identical bytes, since no timestamps are stored."""
    if metadata is not None and not isinstance(metadata, dict):
        raise ValueError(f"metadata must be a dict or None; got a {type(metadata).__name__}.")
    arrays: list[np.ndarray] = []
    header = {
        "version": VERSION,
        "written_by": __version__,
        "kind": kind,
        "metadata": metadata,
        "state": {name: encode(value, arrays) for name, value in state.items()},
    }
    try:
        text = json.dumps(header, allow_nan=False)
    except (TypeError, ValueError) as error:
        raise ValueError(f"metadata must hold only what JSON can: {error}.") from None
    with replacing(path) as scratch, zipfile.ZipFile(scratch, "w") as archive:
        archive.writestr(zipfile.ZipInfo(_HEADER), text, zipfile.ZIP_DEFLATED)
        for number, array in enumerate(arrays):
            entry = zipfile.ZipInfo(f"{number}.npy")
            # Labels and indices compress well. Floats hardly do, so they are stored as they are.
            entry.compress_type = zipfile.ZIP_STORED if array.dtype.kind == "f" else zipfile.ZIP_DEFLATED
            with archive.open(entry, "w", force_zip64=array.nbytes > 2**30) as member:
                np.lib.format.write_array(member, np.asarray(array, order="C"), allow_pickle=False)


@contextmanager
def blaming(path: FilePath) -> Iterator[None]:
    """Turn any error in parsing a file into a `ValueError` that names the file and says what to do."""
    try:
        yield
    except WrongMetric:
        raise
    except (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError) as error:
        raise ValueError(f"{path} is cut short or damaged ({error}). Copy or save it again.") from None
    except MemoryError:
        raise ValueError(f"{path} is damaged, or holds more than fits in this machine's memory.") from None
    except ImportError as error:
        raise ValueError(f"{path} holds values of {error.name}'s types. Install {error.name} to open it.") from None
    except Exception as error:  # JSON, NumPy and the constraints each raise errors of their own.
        raise ValueError(f"{path} is damaged ({type(error).__name__}: {error}). Copy or save it again.") from error


def read(path: FilePath) -> Stored:
    foreign = ValueError(f"{path} is not a model, coreset or checkpoint of equiclust. Give a file that `save` wrote.")
    with open(path, "rb") as file:
        start = file.read(4)
        if not start:
            raise ValueError(f"{path} is empty. Copy or save it again.")
        if not b"PK\x03\x04".startswith(start):
            raise foreign
        with blaming(path):
            archive = zipfile.ZipFile(file)
        if _HEADER not in archive.namelist():
            raise foreign
        with blaming(path):
            if (faulty := archive.testzip()) is not None:
                raise zipfile.BadZipFile(f"its member {faulty!r} fails the checksum")
            header = json.loads(archive.read(_HEADER))
            newer = header["version"] > VERSION
        if newer:
            raise ValueError(
                f"{path} has format version {header['version']}, from equiclust {header.get('written_by')}; this is "
                f"equiclust {__version__}, which reads up to version {VERSION}. Upgrade equiclust to open it."
            )

        def array(number: int) -> np.ndarray:
            with archive.open(f"{number}.npy") as member:
                found = np.lib.format.read_array(member, allow_pickle=False)
                if member.read(1):
                    raise EOFError("an array is longer than it says")
            return found.astype(found.dtype.newbyteorder("="), copy=False)

        with blaming(path):
            state = {name: decode(value, array) for name, value in header["state"].items()}
            return Stored(header["kind"], state, header["metadata"])


def stored_metric(metric: Any) -> str | None:
    """The metric's name, or None for a function, because files never hold code."""
    return None if callable(metric) else metric


def restored_metric(stored: str | None, given: Any) -> Any:
    if stored is None and not callable(given):
        raise WrongMetric("This file's metric is a function, which is not stored. Use load(path, metric=function).")
    if stored is not None and given is not None and given != stored:
        raise WrongMetric(f"This file's metric is {stored!r}. Pass metric= only for one saved with a function.")
    return given if stored is None else stored
