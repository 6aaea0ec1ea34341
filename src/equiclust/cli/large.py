"""The flags for tables larger than memory, and `fit` on such a table."""

import re
from contextlib import ExitStack
from typing import TYPE_CHECKING, Annotated, Any

from equiclust.cli.messages import Messages
from equiclust.cli.options import option
from equiclust.cli.outputs import Outputs

if TYPE_CHECKING:
    from equiclust.cli.tables import PrepareOptions, ReadOptions
    from equiclust.jobs.large import Resources
    from equiclust.jobs.method import Method
    from equiclust.jobs.rules import Rule

_PANEL = "Large tables"
MemoryLimit = Annotated[
    str | None,
    option(_PANEL, "--memory-limit", "SIZE", "Such as 2GB. A larger table is read in pieces. Default: half of memory."),
]
Workers = Annotated[int | None, option(_PANEL, "--workers", "N", "Start N Dask workers on this machine.", min=1)]
Scheduler = Annotated[
    str | None, option(_PANEL, "--scheduler", "ADDRESS", "Join a Dask cluster whose workers see the same files.")
]


def _bytes(size: str) -> int:
    found = re.fullmatch(r"\s*(\d{1,12}\.?\d*|\.\d+)\s*([kmgt])(i?)b?\s*", size.lower())
    if not found or not float(found[1]):
        raise ValueError(f"--memory-limit takes a size with its unit, such as 800MB, 2GB or 1.5GiB, not {size!r}.")
    return max(int(float(found[1]) * (1024 if found[3] else 1000) ** ("kmgt".index(found[2]) + 1)), 1)


def resources(memory_limit: MemoryLimit = None, workers: Workers = None, scheduler: Scheduler = None) -> "Resources":
    from equiclust.jobs.large import Resources

    if workers is not None and scheduler is not None:
        raise ValueError("--workers starts a cluster, and --scheduler joins one. Give one of them.")
    return Resources(None if memory_limit is None else _bytes(memory_limit), workers, scheduler)


def fit_if_large(
    file: str | None,
    k: int,
    read: "ReadOptions",
    columns: "PrepareOptions",
    rules: "list[Rule]",
    method: "Method",
    resources: "Resources",
    outputs: Outputs,
    say: Messages,
    *,
    certify: bool = False,
) -> bool:
    """Do all of `fit` without holding the table, and deliver its results; or return False if it is best held."""
    from equiclust.jobs.large import fitted_in_pieces, in_pieces

    if not in_pieces(file, read, columns, rules, method, resources, certify=certify):
        return False
    assert file is not None
    where: dict[str, Any] = {"output": outputs.output, "column": outputs.column, "overwrite": outputs.overwrite}
    job = fitted_in_pieces(
        file, k, read, columns, rules, method, resources, notify=say.notices, stage=say.stage, **where
    )
    with ExitStack() as stack:
        with say.working():
            model, outcome, write_table = stack.enter_context(job)

        def write(path: str) -> None:
            with say.working():
                say.stage("Writing")
                write_table(path)

        outputs.deliver(say, outcome, rules, write, model)
    return True
