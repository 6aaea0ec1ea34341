"""The flags that commands share. Each function here is a group of them, for `declaring.flags`."""

import re
from functools import partial
from typing import TYPE_CHECKING, Annotated

import typer

from equiclust.cli.declaring import Text, Texts, option
from equiclust.cli.messages import Messages

if TYPE_CHECKING:
    from equiclust.cli.method import Method
    from equiclust.cli.resources import MachineResources
    from equiclust.cli.tables import PrepareOptions, ReadOptions


_file, _column, _rule, _site, _method, _search, _large, out = (
    partial(option, panel)
    for panel in ("Reading", "Columns", "Constraints", "Sites", "Method", "Search", "Large tables", "Output")
)

FILE_HELP = "CSV, TSV, Excel, Parquet, JSON Lines, GeoJSON, GeoPackage, KML or a shapefile. - is standard input."
InputFile = Annotated[str, typer.Argument(metavar="FILE", help=FILE_HELP)]
OptionalFile = Annotated[Text, typer.Argument(metavar="FILE", help=f"{FILE_HELP} Optional with --distances.")]
Id = Annotated[Text, _column("--id", "COLUMN", "What names each row in pairs, in cells, in --fixed and in messages.")]
Names = Annotated[Text, out("--names", "A,B", "The clusters' names. Default: those of --keep, --pin or the sites.")]
Candidates = Annotated[Text, _site("--candidates", "FILE", "A table of sites to pick the centres from.")]
Output = Annotated[
    Text,
    out(
        "--output -o",
        "FILE",
        "Write the table with its clusters: .csv, .tsv, .xlsx, .parquet, .jsonl, .geojson, .gpkg, .shp or -.",
    ),
]
OutputColumn = Annotated[str, out("--column", "NAME", "The name of the new column.")]
Overwrite = Annotated[bool, out("--overwrite", None, "Allow replacing the input, or a column or layer of that name.")]
Report = Annotated[Text, out("--report", "FILE.html", "Write a report: one page that works offline.")]
Missing = Annotated[Text, _column("--missing", "stop|drop|group", "What a missing value does. Default: stop.")]
AllowEmpty = Annotated[bool, _rule("--allow-empty", None, "Use at most k clusters, and not exactly k.")]
TimeLimit = Annotated[float | None, _search("--time-limit", "SECONDS", "Stop searching, and keep the best so far.")]
Threads = Annotated[int | None, _search("--threads", "N", "Default: all cores. Labels do not depend on it.", min=1)]
Seed = Annotated[int, _search("--seed", "N", "The same seed gives the same clusters.", min=0, max=2**32 - 1)]


def reading(
    format: Annotated[
        Text, _file("--format", "NAME", "csv, tsv, excel, parquet, jsonl, geojson or kml. Default: by content.")
    ] = None,
    sheet: Annotated[
        Text, _file("--sheet", "NAME", "A workbook's sheet or a GeoPackage's layer, by name or position from 1.")
    ] = None,
    separator: Annotated[Text, _file("--separator", "CHARACTER", "One character, or tab or space.")] = None,
    encoding: Annotated[Text, _file("--encoding", "NAME", "Such as utf-8, cp1251 or shift_jis.")] = None,
    decimal: Annotated[Text, _file("--decimal", "point|comma", "The decimal sign.")] = None,
    header_row: Annotated[int | None, _file("--header-row", "N", "The row that names the columns.")] = None,
    no_header: Annotated[bool, _file("--no-header", None, "Call the columns column1, column2, …")] = False,
    skip_footer: Annotated[int | None, _file("--skip-footer", "N", "Leave out the last N rows.")] = None,
    missing_values: Annotated[
        Texts, _file("--missing-values", "TEXT", "A text that means missing. Repeatable.")
    ] = None,
) -> "ReadOptions":
    from equiclust.cli.tables import ReadOptions

    return ReadOptions(
        format=format,
        sheet=sheet,
        separator=separator,
        encoding=encoding,
        decimal=decimal,
        header_row=header_row,
        no_header=no_header,
        skip_footer=skip_footer,
        missing_values=missing_values or (),
    )


def columns(
    features: Annotated[
        Texts, _column("--features", "A,B", "What to cluster on, or none. Default: the numeric columns.")
    ] = None,
    protect: Annotated[
        Texts, _column("--protect", "A,B", "Columns whose values are groups. age:18,30,65 makes bands.")
    ] = None,
    categorical: Annotated[Texts, _column("--categorical", "A,B", "Features whose numbers are codes.")] = None,
    coordinates: Annotated[
        Texts, _column("--coordinates", "LAT,LON", "Cluster places, given in degrees, by kilometres between them.")
    ] = None,
    weight: Annotated[Text, _column("--weight", "COLUMN", "Weights, which count in costs, shares and sizes.")] = None,
    scale: Annotated[str, _column("--scale", "standard|minmax|none", "How features are scaled.")] = "standard",
    missing: Missing = None,
) -> "PrepareOptions":
    from equiclust.cli.tables import PrepareOptions

    if features and not "".join(features).strip(", "):
        raise ValueError("--features names no column. List some, or none; or leave it out to use the numeric ones.")
    return PrepareOptions(
        features=features or None,
        protect=protect or (),
        categorical=categorical or (),
        coordinates=coordinates or (),
        weight=weight,
        scale=scale,
        missing=missing or "stop",
    )


def method(
    allow_empty: AllowEmpty = False,
    objective: Annotated[
        Text,
        _method(
            "--objective",
            "means|median|center",
            "Lower the sum of squared or plain distances, or the greatest one. Default: means; median for medoids.",
        ),
    ] = None,
    medoids: Annotated[
        bool, _method("--medoids", None, "Pick centres among the rows. Implied by coordinates and the flags below.")
    ] = False,
    metric: Annotated[
        Text, _method("--metric", "NAME", "manhattan, cosine, minkowski:3, or another of SciPy's.")
    ] = None,
    candidates: Candidates = None,
    distances: Annotated[
        Text, _method("--distances", "FILE", "A matrix in place of features: among the rows, or from rows to sites.")
    ] = None,
    fixed: Annotated[
        Text, _method("--fixed", "FILE|A,B", "Centres that stay: a table of them, values of --id, or row numbers.")
    ] = None,
    effort: Annotated[float, _search("--effort", "E", "How long to search, from 0.1 to 100.")] = 1.0,
    seed: Seed = 0,
    n_init: Annotated[int | None, _search("--n-init", "N", "The number of starts. Default: up to 12.", min=1)] = None,
    coreset_size: Annotated[
        int | None, _search("--coreset-size", "N", "Rows in the summary that the search works on.", min=1)
    ] = None,
    algorithm: Annotated[
        str, _search("--algorithm", "auto|guaranteed", "guaranteed goes on until it proves the paper's factor.")
    ] = "auto",
    epsilon: Annotated[float, _search("--epsilon", "E", "The ε of that factor.")] = 0.1,
    time_limit: TimeLimit = None,
    threads: Threads = None,
) -> "Method":
    from equiclust.cli.method import Method

    return Method(
        allow_empty=allow_empty,
        objective=objective,
        medoids=medoids,
        metric=metric,
        candidates=candidates,
        distances=distances,
        fixed=fixed,
        effort=effort,
        seed=seed,
        n_init=n_init,
        coreset_size=coreset_size,
        algorithm=algorithm,
        epsilon=epsilon,
        time_limit=time_limit,
        threads=threads,
    )


def _bytes(size: str) -> int:
    found = re.fullmatch(r"\s*(\d{1,12}\.?\d*|\.\d+)\s*([kmgt])(i?)b?\s*", size.lower())
    if not found or not float(found[1]):
        raise ValueError(f"--memory-limit takes a size with its unit, such as 800MB, 2GB or 1.5GiB, not {size!r}.")
    return max(int(float(found[1]) * (1024 if found[3] else 1000) ** ("kmgt".index(found[2]) + 1)), 1)


def resources(
    memory_limit: Annotated[
        Text,
        _large("--memory-limit", "SIZE", "Such as 2GB. A larger table is read in chunks. Default: half of memory."),
    ] = None,
    workers: Annotated[int | None, _large("--workers", "N", "Start N Dask workers on this machine.", min=1)] = None,
    scheduler: Annotated[
        Text, _large("--scheduler", "ADDRESS", "Join a Dask cluster whose workers see the same files.")
    ] = None,
) -> "MachineResources":
    from equiclust.cli.resources import MachineResources

    if workers is not None and scheduler is not None:
        raise ValueError("--workers starts a cluster, and --scheduler joins one. Give one of them.")
    return MachineResources(None if memory_limit is None else _bytes(memory_limit), workers, scheduler)


def messages(
    as_json: Annotated[bool, out("--json", None, "Print the result as JSON.")] = False,
    quiet: Annotated[bool, out("--quiet -q", None, "Print no summary, notices or progress.")] = False,
) -> Messages:
    return Messages(as_json, quiet)
