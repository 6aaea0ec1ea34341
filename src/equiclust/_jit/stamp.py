"""A digest of the package's source. Compiled kernels are used only for as long as it stays the same.

A kernel's machine code includes the kernels that it calls and the constants that it reads, from whichever module they
come. Numba does not track those, so nothing less than the whole package is safe.
"""

import hashlib
from functools import cache
from pathlib import Path

import llvmlite
import numba

from equiclust._jit.locations import PACKAGE
from equiclust._version import __version__


def source_stamp(folder: Path) -> str:
    """A digest of the names and contents of all Python files under the folder, and of the compiler's version."""
    digest = hashlib.sha256(f"{__version__} {numba.__version__} {llvmlite.__version__}".encode())
    # An editor's lock file can be a dangling link whose name ends in `.py`.
    for path in sorted(filter(Path.is_file, folder.rglob("*.py"))):
        digest.update(f"{path.relative_to(folder).as_posix()!a}".encode() + hashlib.sha256(path.read_bytes()).digest())
    return digest.hexdigest()[:32]


@cache
def package_stamp() -> str:
    return source_stamp(PACKAGE)
