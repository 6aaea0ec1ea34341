"""Shapefiles: a `.shp` file of shapes, and files of the same name for its index, columns and coordinate system."""

import codecs
import io
import re
import shutil
import zipfile
from collections.abc import Callable, Iterable
from contextlib import ExitStack, suppress
from dataclasses import replace
from pathlib import Path, PurePosixPath

import polars as pl
import pyarrow as pa

from equiclust._files import replacing
from equiclust.cli.tables.encodings import CODE_PAGES, members_of, unpacking
from equiclust.cli.tables.formats import binary_format
from equiclust.cli.tables.plain_values import flattened
from equiclust.cli.tables.table import Table, TableError, listing, quoted

from .crs import check_definition
from .gdal import Draft, as_table, choose_layer, private_folder, read_layer

_COMPANIONS = (".shx", ".dbf", ".prj", ".cpg")
# Indexes and descriptions that GIS programs add. They would be wrong for a new file of the same name.
_DERIVED = (".qix", ".sbn", ".sbx", ".fbn", ".fbx", ".ain", ".aih", ".ixs", ".mxs", ".idm", ".ind", ".qpj")
# dBASE, which holds a shapefile's columns, would cut longer names and texts short.
NAME_BYTES = 10
_TEXT_BYTES = 254
# One byte of a dBASE header can name its code page. Many programs write 0x57, "ANSI", whatever the text is.
_LANGUAGE_BYTE = 29
_LANGUAGES = {
    **{0x01: "cp437", 0x02: "cp850", 0x03: "cp1252", 0x13: "cp932", 0x26: "cp866", 0x4D: "cp936", 0x4E: "cp949"},
    **{0x4F: "cp950", 0x50: "cp874", 0x58: "cp1252", 0x59: "cp1252", 0x64: "cp852", 0x65: "cp866", 0x78: "cp950"},
    **{0x79: "cp949", 0x7A: "cp936", 0x7B: "cp932", 0x7C: "cp874", 0x7D: "cp1255", 0x7E: "cp1256", 0xC8: "cp1250"},
    **{0xC9: "cp1251", 0xCA: "cp1254", 0xCB: "cp1253", 0xCC: "cp1257"},
}


def read_shapefile(data: bytes, source: Table) -> Table:
    """Fill `source`, which has no rows yet, from a `.shp` file and its companions, or from a zip archive of them."""
    name, files, notices = _zipped(data, source) if data.startswith(b"PK") else _loose(data, source)
    # GDAL picks its driver by content, and some formats only point to other files.
    if binary_format(files[".shp"]) != "shapefile":
        raise TableError(f"{name}.shp in {source.name} is not a shapefile. Save it again from a GIS program.")
    if ".shx" not in files:
        raise TableError(f"{source.name} lacks its index, {name}.shx. Keep all the files of a shapefile together.")
    if ".dbf" not in files:
        notices += (f"{source.name} has no columns, since {name}.dbf is missing.",)
    check_definition(files.get(".prj", b"").decode("latin-1"), source.name)
    with private_folder() as folder:
        for extension, content in files.items():
            (folder / f"layer{extension}").write_bytes(content)
        # Latin-1 passes every byte through. GDAL does not check text, so it is decoded here.
        arrow, source = read_layer(folder / "layer.shp", replace(source, notices=notices), encoding="ISO-8859-1")
    arrow, more = _decoded(arrow, source.options.encoding or _declared_encoding(files), source.name)
    return as_table(arrow, replace(source, notices=(*source.notices, *more)), name)


def _zipped(data: bytes, source: Table) -> tuple[str, dict[str, bytes], tuple[str, ...]]:
    """The layer's name, its files by extension, and notices. It may lie in any folder of the archive."""
    with unpacking(source.name), zipfile.ZipFile(io.BytesIO(data)) as archive:
        members = {member.lower(): member for member in members_of(archive)}
        stems = [member[:-4] for lowered, member in members.items() if lowered.endswith(".shp")]
        short = {PurePosixPath(stem).name: stem for stem in stems}
        layers = short if len(short) == len(stems) else {stem: stem for stem in stems}
        chosen, notices = choose_layer(list(layers), source)
        wanted = {extension: layers[chosen].lower() + extension for extension in (".shp", *_COMPANIONS)}
        files = {extension: archive.read(members[name]) for extension, name in wanted.items() if name in members}
    return PurePosixPath(chosen).name, files, notices


def _loose(data: bytes, source: Table) -> tuple[str, dict[str, bytes], tuple[str, ...]]:
    if source.path is None:
        raise TableError("A shapefile is several files, so it cannot come through a pipe. Give its name, or zip it.")
    name, notices = choose_layer([source.path.stem], source)
    companions = {path.suffix.lower(): path.read_bytes() for path in _beside(source.path, _COMPANIONS)}
    return name, companions | {".shp": data}, notices


def _beside(path: Path, extensions: Iterable[str]) -> list[Path]:
    """The files of the same name with these extensions, in capitals or not."""
    spellings = (path.with_suffix(spelling) for each in extensions for spelling in (each.upper(), each))
    return [each for each in spellings if each.is_file()]


def _declared_encoding(files: dict[str, bytes]) -> str | None:
    """The encoding that the `.cpg` file names, as in "UTF-8", "ANSI 1251" or "88591", or else the dBASE header."""
    text = files.get(".cpg", b"").decode("ascii", "ignore").strip()
    text = re.sub(r"(?i)^(ansi|oem)?\s*(?=\d+$)", "cp", re.sub(r"^8859-?", "iso8859-", text))
    with suppress(LookupError, ValueError):
        return codecs.lookup(text).name
    header = files.get(".dbf", b"")
    return _LANGUAGES.get(header[_LANGUAGE_BYTE]) if len(header) > _LANGUAGE_BYTE else None


def _decoded(arrow: pa.Table, declared: str | None, name: str) -> tuple[pa.Table, list[str]]:
    """A table that was read as Latin-1, in its true encoding; and notices."""
    columns = {at: pl.Series(arrow[at]) for at, field in enumerate(arrow.schema) if field.type == pa.string()}
    texts = pl.concat([pl.Series(arrow.column_names), *(each.unique(maintain_order=True) for each in columns.values())])
    raw = {text: text.encode("latin-1") for text in texts.filter(texts.str.contains(r"[^\x00-\x7f]"))}
    if not raw:
        return arrow, []
    decoded, notices = _decoded_texts(list(raw.values()), declared, name)
    meaning = dict(zip(raw, decoded, strict=True))
    for at, values in columns.items():
        arrow = arrow.set_column(at, arrow.field(at), values.replace(meaning).to_arrow().cast(pa.string()))
    fields = [field.with_name(meaning.get(field.name, field.name)) for field in arrow.schema]
    return pa.Table.from_arrays(arrow.columns, schema=pa.schema(fields)), notices


def _decoded_texts(texts: list[bytes], declared: str | None, name: str) -> tuple[list[str], list[str]]:
    def attempt(decode: Callable[[bytes], str]) -> list[str]:
        try:
            return list(map(decode, texts))
        except UnicodeError:
            return []
        except LookupError:
            raise TableError(f"--encoding {declared} is not known. Try utf-8, {CODE_PAGES}.") from None

    if found := attempt(lambda text: text.decode(declared or "utf-8")):
        return found, []
    if declared is None:
        # Western text has single accented letters among plain ones. Other scripts have runs of high bytes.
        western = not any(re.search(rb"[\x80-\xff]{4}", text) for text in texts)
        if western and (found := attempt(lambda text: text.decode("cp1252"))):
            guess = f"{name} does not name its encoding, so it was read as cp1252."
            return found, [f"{guess} If {quoted(found[0])} is wrong, give --encoding."]
    else:
        # A field has a fixed width in bytes, which can end in the middle of a character.
        found = attempt(lambda text: codecs.getincrementaldecoder(declared)().decode(text))
        if not "".join(found).isascii():
            return found, [f"Some texts of {name} end in half a character, which was left out."]
    raise TableError(
        f"The text of {name} is not {declared or 'UTF-8'}. Name its code page with --encoding: {CODE_PAGES}."
    )


def draft_shapefile(folder: Path, target: Path, table: Table) -> list[str]:
    """Write the files in a private folder. Returns notices."""
    assert table.layer is not None
    frame = table.frame.drop(table.layer.column)
    texts = flattened(frame).select(pl.col(pl.String, pl.Categorical, pl.Enum).cast(pl.String))
    long = [name for name in frame.columns if len(name.encode()) > NAME_BYTES]
    long += [values.name for values in texts if (values.str.len_bytes() > _TEXT_BYTES).any()]
    if long:
        raise TableError(
            f"A shapefile holds names of {NAME_BYTES} bytes and texts of {_TEXT_BYTES}, which is too little for "
            f"{listing(long)}. End -o in .gpkg."
        )
    return Draft(folder / "draft.shp", str(target), "ESRI Shapefile", "draft", {"ENCODING": "UTF-8"}).write(table)


def publish_shapefile(folder: Path, target: Path) -> None:
    """Put the drafted files in place. All are copied before any is replaced, and none of an older shapefile stays."""
    old = _beside(target, _COMPANIONS + _DERIVED)
    case = str.upper if target.suffix.isupper() else str.lower
    names = {draft: target.with_suffix(case(draft.suffix)) for draft in folder.iterdir()}
    names[folder / "draft.shp"] = target
    with ExitStack() as stack:
        for draft, name in names.items():
            shutil.copyfile(draft, stack.enter_context(replacing(name)))
        for path in old:
            if path.exists() and not any(name.exists() and path.samefile(name) for name in names.values()):
                path.unlink()
