"""`equiclust coreset`: build, merge and export."""

import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Annotated

import typer

from equiclust.cli import options
from equiclust.cli.command import command, flags
from equiclust.cli.messages import Messages

if TYPE_CHECKING:
    from equiclust.cli.tables import PrepareOptions, ReadOptions
    from equiclust.jobs.summarising import Summary

app = typer.Typer(
    name="coreset",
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


def _report(summary: "Summary", say: Messages) -> None:
    record = summary.record()
    line = (
        f"A coreset of {record['rows']:,} rows for {record['source_rows']:,}, in {record['classes']:,} "
        f"class{'es' * (record['classes'] > 1)}: k-{record['objective']} with up to {record['n_clusters']:,} clusters."
    )
    say.result([line], record)


@contextmanager
def _naming_size() -> Iterator[None]:
    """The engine's messages name Python's parameters."""
    try:
        yield
    except ValueError as error:
        if str(error).startswith(("size=", "Give size ", "epsilon must")):
            error.args = (re.sub(r"\b(size|epsilon)[= ]", r"--\1 ", str(error)),)
        raise


def _make_way(output: str, say: Messages) -> None:
    say.make_way(output)
    if output == "-" and sys.stdout.isatty():
        raise ValueError("A coreset is not text. Give -o the name of a file, or send the output through a pipe.")


@app.command()
@command
def build(
    files: Annotated[list[str], typer.Argument(metavar="FILE...", help=options.FILE_HELP)],
    k: Annotated[int, options.option(None, "--clusters -k", "N", "The most clusters that it must serve.", min=1)],
    output: Saved,
    size: Annotated[
        int | None, options.option("Size", "--size", "N", "The most rows to keep. Default: 3,000 or more.", min=1)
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
    from equiclust.jobs import summarising
    from equiclust.jobs.method import Method

    _make_way(output, say)
    summarising.check_files([*files, *filter(None, [like])], output, overwrite)
    method, target = Method(objective=objective, metric=metric, seed=seed), {"size": size, "epsilon": epsilon}
    with say.working(), _naming_size():
        summary = summarising.build(files, read, columns, like, method, k, target, say.notices, say.stage)
    summarising.save_summary(summary, output)
    _report(summary, say)


@app.command()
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
    from equiclust.jobs import summarising

    _make_way(output, say)
    summarising.check_files(files, output, overwrite)
    with say.working(), _naming_size():
        summary = summarising.merge(files, {"size": size, "epsilon": epsilon}, seed)
    summarising.save_summary(summary, output)
    _report(summary, say)


@app.command()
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
    from equiclust.cli.tables import check_output, write_frame
    from equiclust.jobs import summarising

    say.make_way(output)
    check_output(output, inputs=[file], overwrite=overwrite)
    with say.working():
        summary = summarising.open_summary(file)
    write_frame(output, summarising.as_frame(summary, scaled))
    _report(summary, say)
