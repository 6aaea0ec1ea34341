"""From a file's bytes to UTF-8 and back: compression, byte-order marks and code pages."""

import codecs
import importlib
import io
import re
import sys
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager

from .table import TableError, listing, quoted

START_BYTES = 4096  # A format's marks and any binary bytes show within the first block.
_UTF16_BYTES = 2_000  # A thousand characters show whether every second byte is 0.

_ZSTD = "compression.zstd" if sys.version_info >= (3, 14) else "backports.zstd"
# Extension: how the file starts, the module that handles it, and its settings for writing.
COMPRESSIONS: dict[str, tuple[bytes, str, dict[str, int]]] = {
    ".gz": (rb"\x1f\x8b", "gzip", {"compresslevel": 3, "mtime": 0}),
    ".bz2": (rb"BZh[1-9](1AY&SY|\x17rE8P)", "bz2", {}),
    ".xz": (rb"\xfd7zXZ\x00", "lzma", {"preset": 1}),
    ".zst": (rb"\x28\xb5\x2f\xfd", _ZSTD, {}),
}
# UTF-32 comes first because its little-endian mark starts with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
CODE_PAGES = "cp1252 (Western), cp1250 (Central European), cp1251 (Cyrillic), cp932 (Japanese) or gbk (Chinese)"


def compress(data: bytes, extension: str) -> bytes:
    """Compress as the extension says."""
    _, module, settings = COMPRESSIONS[extension]
    return importlib.import_module(module).compress(data, **settings)


@contextmanager
def unpacking(name: str) -> Iterator[None]:
    """Blame the file for whatever a decompressor raises. Each has error classes of its own."""
    try:
        yield
    except (TableError, MemoryError, ImportError):
        raise
    except Exception as error:
        raise TableError(f"{name} is damaged or cut short ({error}). Copy or save it again.") from error


def members_of(archive: zipfile.ZipFile) -> list[str]:
    """An archive's files, without its folders and the files that macOS adds."""
    return [name for name in archive.namelist() if not re.search(r"/$|^__MACOSX|(^|/)\._|\.DS_Store$", name)]


def decompress(data: bytes, name: str) -> bytes:
    """The content of a compressed file. Other files, workbooks and zipped shapefiles too, come back unchanged."""
    with unpacking(name):
        for start, module, _ in COMPRESSIONS.values():
            if re.match(start, data):
                return importlib.import_module(module).decompress(data)
        if not data.startswith(b"PK\x03\x04"):
            return data
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            members = members_of(archive)
            is_workbook = {"[Content_Types].xml", "mimetype"} & set(members)
            if is_workbook or any(member.lower().endswith(".shp") for member in members):
                return data
            # A KMZ file is one KML document, with the images of its styles.
            documents = [member for member in members if member.lower().endswith(".kml")]
            if len(documents or members) == 1:
                return archive.read((documents or members)[0])
    raise TableError(f"{name} is an archive of several files: {listing(members)}. Unpack the one you want.")


def encoding_of(data: bytes, given: str | None = None) -> str | None:
    """The encoding that a byte-order mark shows, or else the `given` one, or else UTF-16 if the bytes look like it."""
    return next((marked for mark, marked in _MARKS.items() if data.startswith(mark)), given or _unmarked(data))


def start_as_utf8(data: bytes) -> bytes:
    """The start of a text, well enough decoded to recognise its format."""
    return data[:START_BYTES].decode(encoding_of(data) or "utf-8", "ignore").encode()


def decode(data: bytes, encoding: str | None, name: str) -> tuple[bytes, str, list[str]]:
    """Text as UTF-8 without a byte-order mark, the encoding that it had, and a notice if that was a guess."""
    notices = []
    encoding = encoding_of(data, encoding)
    if encoding is None:
        start = data[:START_BYTES]
        if b"\0" in start and re.search(rb"[\x01-\x08]", start):
            raise TableError(f"{name} is not text, Parquet or Excel. Save it as one of those, or give --encoding.")
        try:
            if not data.isascii():
                data.decode()
            return data, "utf-8", []
        except UnicodeDecodeError as error:
            encoding, notices = "cp1252", [_western_notice(data, error.start, name)]
    try:
        return data.decode(encoding).encode(), encoding, notices
    except LookupError:
        raise TableError(f"--encoding {encoding} is not known. Try utf-8, utf-16, {CODE_PAGES}.") from None
    except UnicodeError as error:
        line = data.count(b"\n", 0, getattr(error, "start", 0)) + 1
        raise TableError(f"Line {line:,} of {name} is not {encoding}. Give --encoding: utf-8, {CODE_PAGES}.") from None


def _unmarked(data: bytes) -> str | None:
    """UTF-16 without a mark shows in the zero half of each digit and separator."""
    even, odd = (data[first:_UTF16_BYTES:2] for first in (0, 1))
    for encoding, high, low in (("utf-16-le", odd, even), ("utf-16-be", even, odd)):
        if high.count(0) > len(high) / 2 and low.count(0) < len(low) / 10:
            return encoding
    return None


def _western_notice(data: bytes, start: int, name: str) -> str:
    """Accept cp1252 only for what looks like Western text, with single accented letters among plain ones."""
    line = data.count(b"\n", 0, start) + 1
    sample = data[:10_000_000].decode(errors="replace")
    invalid = sample.count("\ufffd")
    valid = len(sample) - len(sample.encode("ascii", errors="ignore")) - invalid
    if valid <= invalid and re.search(rb"[\x80-\xff]{4}", data[start : start + 1_000_000]):
        raise TableError(f"{name} is not UTF-8 (see line {line:,}). Name its code page with --encoding: {CODE_PAGES}.")
    if valid:
        raise TableError(
            f"Line {line:,} of {name} is not UTF-8, though other parts seem to be. "
            f"Retype that line, or name the file's code page with --encoding: {CODE_PAGES}."
        )
    around = data[max(start - 20, 0) : start + 20].decode("cp1252", errors="replace")
    word = next((word for word in re.split(r'[,;|"\t\r\n]', around) if not word.isascii()), around)
    return (
        f"{name} is not UTF-8, so it was read as cp1252. If {quoted(word)} on line {line:,} is wrong, give --encoding."
    )
