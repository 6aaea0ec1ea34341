"""Where a command's results go. Every file is checked before the work, and none is written until all are ready."""

import os
import shlex
import sys
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Annotated, Any

from equiclust._files import replacing
from equiclust.cli import options
from equiclust.cli.messages import Messages

if TYPE_CHECKING:
    from equiclust.cli.labelling import LabelledOutput
    from equiclust.cli.loading import Dataset
    from equiclust.cli.rules import Rule
    from equiclust.cli.tables import Table, TableSource
    from equiclust.report.findings import Findings


@dataclass(frozen=True)
class Outputs:
    """A group of flags, for `declaring.flags`."""

    output: options.Output = None
    column: options.OutputColumn = "cluster"
    overwrite: options.Overwrite = False
    explain: Annotated[
        bool,
        options.out(
            "--explain", None, "Add each row's distance to its centre, its nearest cluster, and that distance."
        ),
    ] = False
    report: options.Report = None
    title: Annotated[str | None, options.out("--title", "TEXT", "The heading of the report.")] = None
    outlines: Annotated[
        str | None,
        options.out(
            "--outlines", "FILE", "Write each cluster's polygons as one shape: .geojson, .gpkg, .shp, .parquet."
        ),
    ] = None
    save_model: Annotated[str | None, options.out("--save-model", "FILE", "Save the model, for `assign`.")] = None

    def check_paths(self, say: Messages, inputs: Iterable[str | None], rules: "Sequence[Rule]" = ()) -> None:
        """`inputs` are the files that the run reads, beside those of `rules`."""
        from equiclust.cli.tables import check_output, check_path
        from equiclust.cli.tables.writing import GEOGRAPHIC

        say.reserve_stdout(self.output)
        ruled = [name for rule in rules for name in rule.files]
        read = [name for name in (*inputs, *ruled) if name not in (None, "-") and name]
        if self.output is not None:
            check_output(self.output, overwrite=self.overwrite, inputs=read)
        if self.report is not None and not self.report.lower().endswith((".html", ".htm")):
            raise ValueError(f"--report writes a web page, so end its name in .html. It is {self.report!r}.")
        if self.title is not None and self.report is None:
            raise ValueError("--title is the heading of the report. Give --report FILE.html too.")
        if self.outlines is not None and not self.outlines.lower().endswith((*GEOGRAPHIC, ".parquet")):
            raise ValueError("--outlines writes a map, so end its name in .geojson, .gpkg, .shp or .parquet.")
        if self.explain and self.output is None:
            raise ValueError("--explain adds columns to the output. Give -o FILE.")
        if self.save_model == "-":
            raise ValueError("--save-model takes the name of a file.")
        for flag, path in (("--report", self.report), ("--outlines", self.outlines), ("--save-model", self.save_model)):
            if path is not None and check_path(path, flag, read):
                raise ValueError(f"{path} is an input of this run. Choose another name with {flag}.")
        if len(set(map(os.path.realpath, self.files))) < len(self.files):
            raise ValueError("Two outputs have the same name. Give each of them a file of its own.")

    def check_table(self, source: "TableSource", first: "Table") -> None:
        """For `loading.load`, which calls it as soon as the table's columns are known."""
        from equiclust.cli.labelling import check_labelling

        if self.output is not None:
            check_labelling(self.output, source, first, self.added, self.overwrite)
        if self.outlines is not None:
            if first.layer is None or not first.layer.areas:
                raise ValueError(f"--outlines joins each cluster's polygons, and {first.name} has none. Leave it out.")
            if source.scratch is not None:
                raise ValueError("--outlines needs the whole table in memory. Raise --memory-limit, or do without it.")

    def plan_table(self, data: "Dataset", say: Messages) -> "LabelledOutput | None":
        """Call it before the search: it raises whatever would keep the table from being written."""
        from equiclust.cli.labelling import LabelledOutput
        from equiclust.cli.outlines import rehearse_outlines

        if self.outlines is not None:
            rehearse_outlines(self.outlines, data, self.column, self.overwrite)
        if self.output is None:
            return None
        if self.explain and not data.points.shape[1]:
            raise ValueError("--explain gives distances, and with no features there are none. Leave it out.")
        table = LabelledOutput.planned(self.output, data.rows, self.overwrite)
        say.notices(table.rehearse(self.added))
        return table

    @property
    def added(self) -> list[str]:
        """The names of the new columns."""
        name = self.column
        return [name, f"{name}_distance", f"nearest_{name}", f"nearest_{name}_distance"] if self.explain else [name]

    @property
    def files(self) -> list[str]:
        named = (self.output, self.outlines, self.report, self.save_model)
        return [name for name in named if name is not None and name != "-"]

    def deliver(
        self,
        say: Messages,
        data: "Dataset",
        findings: "Findings",
        rules: "Sequence[Rule]",
        *,
        table: "LabelledOutput | None" = None,
        columns: Sequence[Any] = (),
        save_model: Callable[[str], None] | None = None,
    ) -> None:
        """Write what was asked for, and print the result. Call it outside `say.working()`."""
        from equiclust.cli.maps.writing import write_map
        from equiclust.cli.outlines import outlines
        from equiclust.cli.record import record
        from equiclust.cli.spreadsheet import summary_sheet
        from equiclust.cli.summary import summary

        html, findings = None, replace(findings, title=self.title)
        lines = list(summary(findings))
        with say.working(quietly=self.output == "-"):
            if self.report is not None:
                say.stage("Drawing the report")
                from equiclust.report.page import page

                html = page(findings, _settings(rules), say.given_notices)
            if self.outlines is not None:
                say.stage("Joining the polygons")
                territories, notices = outlines(self.outlines, data, findings, self.column)
                say.notices(notices + write_map(self.outlines, territories, overwrite=self.overwrite, publish=False))
            say.stage("Writing")
            if table is not None:
                sheet = summary_sheet(findings) if table.is_workbook else ()
                table = replace(table, names=findings.names, summary=sheet)
                say.notices(table.write(dict(zip(self.added, columns, strict=True))))
            if self.outlines is not None:
                write_map(self.outlines, territories, overwrite=self.overwrite)
        if self.save_model is not None and save_model is not None:
            save_model(self.save_model)
        if self.report is not None and html is not None:
            with replacing(self.report) as scratch:
                scratch.write_text(html, "utf-8", "backslashreplace")
        if self.files:
            lines.append(f"Wrote {', '.join(self.files)}.")
        if self.output is None and columns:
            lines.append("To get each row's cluster, give -o FILE.")
        say.result(lines, record(findings))


def _settings(rules: "Sequence[Rule]") -> dict[str, str]:
    from equiclust.cli.rules import written_text

    sources = dict.fromkeys(rule.source for rule in rules if rule.source)
    texts = {source: written_text(source) for source in sources}
    return {"Command": shlex.join(["equiclust", *sys.argv[1:]]), **texts}
