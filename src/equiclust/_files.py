"""Writing a file so that a reader sees the old content or the new, never half of it."""

import os
import secrets
import shutil
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

# A scratch file's name includes at most this much of the target's name.
# File systems limit names in bytes, some to as few as 143.
_HINT_BYTES = 100


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a scratch path beside `path`, which takes its place once the block ends without an error."""
    target = Path(os.path.realpath(path))
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: the folder {target.parent} does not exist. Create it first.")
    if target.exists() and not target.is_file():
        raise OSError(f"Cannot write {path}: it is a folder or a device. Give the name of a file.")
    hint = os.fsencode(target.name)[:_HINT_BYTES].decode(sys.getfilesystemencoding(), "ignore")
    scratch = target.with_name(f".{hint}.{secrets.token_hex(4)}.partial")
    try:
        yield scratch
        with open(scratch, "rb+") as written:
            os.fsync(written.fileno())
        if target.exists():
            shutil.copymode(target, scratch)
        os.replace(scratch, target)
    finally:
        scratch.unlink(missing_ok=True)
