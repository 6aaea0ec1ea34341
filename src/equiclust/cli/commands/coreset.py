"""`equiclust coreset`: build, merge and export."""

import re
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import TYPE_CHECKING, Annotated, Any

import typer

from equiclust.cli import options
from equiclust.cli.declaring import Command, CommandGroup, command, flags
from equiclust.cli.flag_values import number
from equiclust.cli.messages import Messages

if TYPE_CHECKING:
    from equiclust.cli.coreset_files import CoresetFile
    from equiclust.cli.method import Method
    from equiclust.cli.tables import PrepareOptions, ReadOptions, Recipe
    from equiclust.coresets.geometry import Geometry

app = typer.Typer(
    name="coreset",
    cls=CommandGroup,
    help="Summarise tables as a few weighted rows that keep the cost of every constrained clustering.",
    no_args_is_help=True,
)

_CORESET_HELP = "From `coreset build` or `coreset merge`, or a stream's checkpoint. - reads standard input."
Saved = Annotated[str, options.out("--output -o", "FILE", "Write the coreset here. - is standard output.")]
Overwrite = Annotated[bool, options.out("--overwrite", None, "Allow replacing an input file.")]
Epsilon = Annotated[
    float | None,
    options.option(
        "Size", "--epsilon", "E", "In place of --size, the paper's sample sizes. They often keep every row."
    ),
]


def _report(saved: "CoresetFile", say: Messages) -> None:
    record = saved.record()
    line = (
        f"A coreset of {record['rows']:,} rows for {record['source_rows']:,}, in {record['classes']:,} "
        f"class{'es' * (record['classes'] > 1)}: k-{record['objective']} with up to {record['n_clusters']:,} clusters."
    )
    lines = [line]
    if record["distortion"] is not None:
        cost = "the square root of the cost" if record["objective"] == "means" else "the cost"
        margin = record["distortion"] ** (1 / 2 if record["objective"] == "means" else 1)
        lines.append(
            f"Its distortion is {record['distortion']:,.6g}. That proves, for any centres and constraints, that {cost} "
            f"is within {margin:,.6g} of the table's."
        )
    say.result(lines, record)


@contextmanager
def _naming_size() -> Iterator[None]:
    """The engine's messages name Python's parameters."""
    try:
        yield
    except ValueError as error:
        if str(error).startswith(("size=", "epsilon must", "error must")):
            error.args = (re.sub(r"\b(size|epsilon|error)[= ]", r"--\1 ", str(error)),)
        elif str(error).startswith(("Give size ", "error picks")):
            error.args = ("Each of --size, --error and --epsilon sets the size. Give one of them.",)
        raise


def _reserve_stdout(output: str, say: Messages) -> None:
    say.reserve_stdout(output)
    if output == "-" and sys.stdout.isatty():
        raise ValueError("A coreset is not text. Give -o the name of a file, or send the output through a pipe.")


@app.command(cls=Command)
@command
def build(
    files: Annotated[list[str], typer.Argument(metavar="FILE...", help=options.FILE_HELP)],
    k: Annotated[int, options.option(None, "--clusters -k", "N", "The most clusters that it must serve.", min=1)],
    output: Saved,
    size: Annotated[
        int | None, options.option("Size", "--size", "N", "The most rows to keep. Default: 3,000 or more.", min=1)
    ] = None,
    error: Annotated[
        options.Text,
        options.option(
            "Size", "--error", "E", "In place of --size, keep enough rows for a measured error below E, such as 1%."
        ),
    ] = None,
    epsilon: Epsilon = None,
    columns: "PrepareOptions" = flags(options.columns),
    like: Annotated[
        options.Text,
        options.option("Columns", "--like", "CORESET", "Prepare the rows as for this coreset, so that the two merge."),
    ] = None,
    objective: Annotated[
        options.Text,
        options.option("Method", "--objective", "means|median", "Default: means; median with a metric or coordinates."),
    ] = None,
    metric: Annotated[
        options.Text, options.option("Method", "--metric", "NAME", "manhattan, cosine, minkowski:3, or another.")
    ] = None,
    seed: Annotated[
        int, options.option("Method", "--seed", "N", "The same seed gives the same rows.", min=0, max=2**32 - 1)
    ] = 0,
    overwrite: Overwrite = False,
    say: Messages = flags(options.messages),
    read: "ReadOptions" = flags(options.reading),
) -> None:
    """Build a coreset of one table, or of several that are read one at a time.

    Examples:
      equiclust coreset build people.csv -k 10 --protect sex,race --size 2000 -o people.eqc
      equiclust coreset build march.csv -k 10 --like people.eqc -o march.eqc
      cat people.csv | equiclust coreset build - -k 10 -o people.eqc
    """
    from equiclust.cli import coreset_files
    from equiclust.cli.method import Method

    _reserve_stdout(output, say)
    coreset_files.check_files([*files, *filter(None, [like])], output, overwrite)
    method = Method(objective=objective, metric=metric)
    target = {"size": size, "epsilon": epsilon, "error": None if error is None else number(error, "--error")}
    settings = {name: value for name, value in target.items() if value is not None}
    with say.working(), _naming_size():
        plan: PrepareOptions | Recipe = columns
        geometry = method.estimator(k, [], coordinates=bool(columns.coordinates))._geometry()
        if like is not None:
            plan, geometry = _like(like, columns, method)
        elif len(files) > 1:
            say.notices([f"The columns, categories and scaling are those of the first file, {files[0]}."])
        saved = _built(files, read, plan, geometry, settings | {"n_clusters": k, "random_state": seed}, say)
    coreset_files.save_coreset(saved, output)
    _report(saved, say)


@app.command(cls=Command)
@command
def merge(
    files: Annotated[list[str], typer.Argument(metavar="CORESET...", help=_CORESET_HELP)],
    output: Saved,
    size: Annotated[
        int | None, options.option("Size", "--size", "N", "Reduce the result to this. Default: keep all.", min=1)
    ] = None,
    epsilon: Epsilon = None,
    seed: Annotated[
        int, options.option("Size", "--seed", "N", "The same seed gives the same rows.", min=0, max=2**32 - 1)
    ] = 0,
    overwrite: Overwrite = False,
    say: Messages = flags(options.messages),
) -> None:
    """Merge coresets that were built apart. Groups are matched by name.

    Examples:
      equiclust coreset merge people.eqc march.eqc --size 2000 -o all.eqc
    """
    from equiclust.cli import coreset_files

    _reserve_stdout(output, say)
    coreset_files.check_files(files, output, overwrite)
    with say.working(), _naming_size():
        saved = _merged(files, {"size": size, "epsilon": epsilon}, seed)
    coreset_files.save_coreset(saved, output)
    _report(saved, say)


@app.command(cls=Command)
@command
def export(
    file: Annotated[str, typer.Argument(metavar="CORESET", help=_CORESET_HELP)],
    output: Annotated[
        str, options.out("--output -o", "FILE", "Write the table: .csv, .tsv, .xlsx, .parquet, .jsonl or -.")
    ] = "-",
    scaled: Annotated[
        bool, options.out("--scaled", None, "Write features as costs see them: scaled, and one-hot encoded.")
    ] = False,
    overwrite: Overwrite = False,
    say: Messages = flags(options.messages),
) -> None:
    """Write a coreset as a table: each row's number from 0, its features, its groups and its weight.

    Examples:
      equiclust coreset export people.eqc -o summary.csv
      equiclust coreset export people.eqc --scaled -o for_my_solver.parquet
    """
    from equiclust.cli import coreset_files
    from equiclust.cli.tables import check_output, check_plain_output, write_frame

    say.reserve_stdout(output)
    check_output(output, inputs=[file], overwrite=overwrite)
    check_plain_output(output)
    with say.working():
        saved = coreset_files.open_coreset(file)
    write_frame(output, coreset_files.as_frame(saved, scaled))
    _report(saved, say)


def _like(like: str, columns: "PrepareOptions", method: "Method") -> "tuple[Recipe, Geometry]":
    from equiclust.cli.coreset_files import open_coreset
    from equiclust.cli.tables import PrepareOptions

    if replace(columns, missing="stop") != PrepareOptions() or method.objective or method.metric:
        raise ValueError(
            "--like takes the columns, scaling, objective and metric from its file. Leave those flags out."
        )
    model = open_coreset(like)
    if model.recipe is None:
        raise ValueError(f"{like} was not built from a table, so --like cannot tell how to prepare one.")
    return replace(model.recipe, missing=columns.missing), model.coreset._origin.geometry


def _built(
    sources: Sequence[str],
    options: "ReadOptions",
    plan: "PrepareOptions | Recipe",
    geometry: "Geometry",
    settings: dict[str, Any],
    say: Messages,
) -> "CoresetFile":
    """One table is held at a time. `settings` are those of `build_coreset`."""
    import numpy as np

    from equiclust.cli.coreset_files import CoresetFile, numbered_as_in_files
    from equiclust.cli.loading import read
    from equiclust.cli.tables import prepare
    from equiclust.cli.tables.storing import groups_of
    from equiclust.coresets.api import build_coreset
    from equiclust.coresets.stream import StreamingCoreset

    # A stream cannot measure its error, so with --error each file is summarised alone and the results are merged.
    streamed = len(sources) > 1 and "error" not in settings
    stream, kept = None, []
    coresets: list[Any] = []
    for source in sources:
        say.stage(f"Summarising {source}")
        data = prepare(read(source, options, say), plan)
        say.notices(data.notices)
        plan = data.recipe
        kept.append(data.kept)
        if not data.kept.any():
            continue
        if data.recipe.coordinates and geometry.metric != "haversine":
            raise ValueError(f"Name the places of {source} with --coordinates {','.join(data.recipe.feature_names)}.")
        if stream is None and not coresets:
            geometry = geometry.settled(geometry.read(data.features)[0])
        metric: dict[str, Any] = {
            "objective": geometry.objective,
            "metric": geometry.metric,
            "metric_params": geometry.options,
        }
        rows: dict[str, Any] = {"sensitive_features": groups_of(data.groups), "sample_weight": data.weights}
        if streamed:
            stream = (stream or StreamingCoreset(**settings, **metric)).partial_fit(data.features, **rows)
        else:
            coresets.append(build_coreset(data.features, **settings, **metric, **rows))
    if stream is None and not coresets:
        raise ValueError("Every row has a missing value, so none is left to summarise.")
    first, *others = coresets if stream is None else [stream.coreset()]
    mask = np.concatenate(kept)
    merged = first.merge(*others) if others else first
    return CoresetFile(numbered_as_in_files(merged, np.flatnonzero(~mask), len(mask)), data.recipe)


def _merged(sources: Sequence[str], target: dict[str, Any], seed: int) -> "CoresetFile":
    from equiclust.cli.coreset_files import CoresetFile, open_coreset

    def comparable(recipe: "Recipe | None") -> Any:
        return recipe and (recipe.features, [(column.column, column.edges) for column in recipe.protected])

    first, *others = map(open_coreset, sources)
    for source, other in zip(sources[1:], others, strict=True):
        if comparable(other.recipe) != comparable(first.recipe):
            raise ValueError(
                f"{source} and {sources[0]} differ in their columns or their scaling, so their rows cannot be "
                f"compared. Build the others with --like {sources[0]}."
            )
    merged = first.coreset.merge(*(other.coreset for other in others))
    return CoresetFile(merged.reduce(**target, random_state=seed) if any(target.values()) else merged, first.recipe)
