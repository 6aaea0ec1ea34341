"""Where a command's results go. Every file is checked before the work, and none is written until all are ready."""

import os
import shlex
import sys
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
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
    save_model: Annotated[str | None, options.out("--save-model", "FILE", "Save the model, for `assign`.")] = None

    def check_paths(self, say: Messages, inputs: Iterable[str | None], rules: "Sequence[Rule]" = ()) -> None:
        """`inputs` are the files that the run reads, beside those of `rules`."""
        from equiclust.cli.tables import check_output, check_path

        say.make_way(self.output)
        ruled = [name for rule in rules for name in rule.files]
        read = [name for name in (*inputs, *ruled) if name not in (None, "-") and name]
        if self.output is not None:
            check_output(self.output, overwrite=self.overwrite, inputs=read)
        if self.report is not None and not self.report.lower().endswith((".html", ".htm")):
            raise ValueError(f"--report writes a web page, so end its name in .html. It is {self.report!r}.")
        if self.explain and self.output is None:
            raise ValueError("--explain adds columns to the output. Give -o FILE.")
        if self.save_model == "-":
            raise ValueError("--save-model takes the name of a file.")
        for flag, path in (("--report", self.report), ("--save-model", self.save_model)):
            if path is not None and check_path(path, flag, read):
                raise ValueError(f"{path} is an input of this run. Choose another name with {flag}.")
        if len(set(map(os.path.realpath, self.files))) < len(self.files):
            raise ValueError("Two outputs have the same name. Give -o, --report and --save-model a file each.")

    def check_table(self, source: "TableSource", first: "Table") -> None:
        """For `loading.load`, which calls it as soon as the table's columns are known."""
        from equiclust.cli.labelling import check_labelling

        if self.output is not None:
            check_labelling(self.output, source, first, self.added, self.overwrite)

    def plan_table(self, data: "Dataset", say: Messages) -> "LabelledOutput | None":
        """Call it before the search: it raises whatever would keep the table from being written."""
        from equiclust.cli.labelling import LabelledOutput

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
        return [name for name in (self.output, self.report, self.save_model) if name is not None and name != "-"]

    def deliver(
        self,
        say: Messages,
        findings: "Findings",
        rules: "Sequence[Rule]",
        *,
        table: "LabelledOutput | None" = None,
        columns: Sequence[Any] = (),
        save_model: Callable[[str], None] | None = None,
    ) -> None:
        """Write what was asked for, and print the result. Call it outside `say.working()`."""
        from equiclust.cli.record import record
        from equiclust.cli.summary import summary

        html = None
        with say.working(quietly=self.output == "-"):
            if self.report is not None:
                say.stage("Drawing the report")
                from equiclust.report.page import page

                html = page(findings, _settings(rules), say.heard)
            say.stage("Writing")
            if table is not None:
                say.notices(table.write(dict(zip(self.added, columns, strict=True))))
        if self.save_model is not None and save_model is not None:
            save_model(self.save_model)
        if self.report is not None and html is not None:
            with replacing(self.report) as scratch:
                scratch.write_text(html, "utf-8", "backslashreplace")
        lines = list(summary(findings))
        if self.files:
            lines.append(f"Wrote {', '.join(self.files)}.")
        if self.output is None and findings.costs is not None:
            lines.append("To get each row's cluster, give -o FILE.")
        say.result(lines, record(findings))


def _settings(rules: "Sequence[Rule]") -> dict[str, str]:
    from equiclust.cli.rules import written_text

    sources = dict.fromkeys(rule.source for rule in rules if rule.source)
    texts = {source: written_text(source) for source in sources}
    return {"Command": shlex.join(["equiclust", *sys.argv[1:]]), **texts}
