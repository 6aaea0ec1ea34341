"""Whether a table is held in memory or read in chunks, and the scratch space and workers that chunks need."""

import logging
import os
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import psutil

from equiclust._run import running
from equiclust._threads import usable_cores
from equiclust.cli.messages import Messages
from equiclust.cli.method import Method
from equiclust.cli.rules import Rule
from equiclust.cli.tables import PrepareOptions, ReadOptions
from equiclust.cli.tables.cutting import FileSource, files_in, is_geoparquet, kind_of, memory_to_hold
from equiclust.data.on_disk import Scratch, scratch_in

_PROCESS_BYTES = 500 * 10**6  # The interpreter, the libraries and the kernels, before any row is read.
_THREAD_BYTES = 250 * 10**6  # One chunk, with its parsed and prepared copies.
_CLUSTER_SECONDS = 30  # How long Dask's scheduler and its first worker may take to answer.


@dataclass(frozen=True)
class MachineResources:
    """The flags of the same names. `memory_limit` is in bytes."""

    memory_limit: int | None = None
    workers: int | None = None
    scheduler: str | None = None

    @property
    def on_cluster(self) -> bool:
        return self.workers is not None or self.scheduler is not None

    @property
    def budget(self) -> int:
        """The limit, or else half of the memory of this machine or container."""
        return self.memory_limit or _memory() // 2


def _memory() -> int:
    sizes = [psutil.virtual_memory().total]
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        with suppress(ValueError, OSError):
            sizes.append(int(Path("/sys/fs/cgroup", name).read_text()))
    return min(sizes)


def needs_memory(columns: PrepareOptions, rules: Sequence[Rule], method: Method) -> str:
    """What in the flags needs the whole table in memory, if anything does."""
    for rule in rules:
        if rule.kind.needs_memory:
            return rule.title
    if method.picks_sites(bool(columns.coordinates)):
        return "Picking centres among rows or sites (--medoids, --metric, --coordinates, --candidates, --distances)"
    if [name.lower() for name in columns.features or ()] == ["none"]:
        return "--features none"
    if method.algorithm != "auto":
        return f"--algorithm {method.algorithm}"
    return ""


def _cannot_be_cut(file: str | None, read: ReadOptions, by_place: bool) -> str:
    if file is None or file == "-" or not (os.path.isfile(file) or os.path.isdir(file)):
        return "Reading from a pipe"
    if os.path.isfile(file) and kind_of(Path(file), read) is None:
        return "A format other than CSV and Parquet"
    if by_place and is_geoparquet(file, read):
        return "Clustering a map by its places, as no --features were given,"
    return ""


def in_chunks(
    file: str | None, read: ReadOptions, resources: MachineResources, obstacle: str = "", *, by_place: bool = False
) -> bool:
    """Whether to cut the table: for a folder, on a cluster, or if it would not fit in the budget.

    `obstacle` is what `needs_memory` found. `by_place` says that a map would be clustered by its shapes.
    """
    if file not in (None, "-") and not os.access(file or "", os.R_OK):
        return False
    folder = os.path.isdir(file or "")
    needed = memory_to_hold(Path(file), read) if file and os.path.isfile(file) else 0
    if not (folder or resources.on_cluster or (needed and _PROCESS_BYTES + needed > resources.budget)):
        return False
    obstacle = obstacle or _cannot_be_cut(file, read, by_place)
    if obstacle and (folder or resources.on_cluster):
        fix = "Give a single file" if folder else "Leave out --workers and --scheduler"
        raise ValueError(f"{obstacle} needs the whole table in memory. {fix}, or do without it.")
    if obstacle and resources.memory_limit is not None and needed > resources.memory_limit:
        gigabytes = (_PROCESS_BYTES + needed) / 1e9
        raise ValueError(
            f"{obstacle} needs the whole table in memory, which takes about {gigabytes:.1f} GB. "
            "Raise --memory-limit, or do without it."
        )
    return not obstacle


@contextmanager
def _cluster(resources: MachineResources, scratch: Scratch, files: list[Path]) -> Iterator[None]:
    """A Dask client, which is the default scheduler while it is open."""
    import dask
    from distributed import Client, LocalCluster

    from equiclust.data.on_dask import WORKER_SETTINGS

    # An interrupted client leaves tasks behind, and asyncio would print a traceback for each.
    logging.getLogger("asyncio").setLevel(logging.CRITICAL)
    with ExitStack() as stack:
        address: Any = resources.scheduler
        if address is None:
            stack.enter_context(dask.config.set(WORKER_SETTINGS))
            local = LocalCluster(
                n_workers=resources.workers,
                threads_per_worker=1,
                host="127.0.0.1",
                dashboard_address=None,
                worker_dashboard_address="127.0.0.1:0",
                scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
                local_directory=str(scratch.folder / "workers"),
                memory_limit=0,
                silence_logs=logging.CRITICAL,
                env={"POLARS_MAX_THREADS": "1"},
            )
            address = stack.enter_context(local)
        try:
            client = stack.enter_context(Client(address, timeout=_CLUSTER_SECONDS))
            client.wait_for_workers(1, timeout=_CLUSTER_SECONDS)
        except (OSError, TimeoutError, ValueError) as error:
            raise ValueError(
                f"No Dask scheduler with a worker answers at {address} ({error}). Check --scheduler, which takes an "
                "address such as tcp://HOST:8786."
            ) from None
        paths = [str(path.absolute()) for path in (scratch.folder, files[0], files[-1])]
        for worker, unseen in client.run(lambda: [path for path in paths if not os.access(path, os.R_OK)]).items():
            if unseen:
                raise ValueError(
                    f"The worker {worker} cannot read {unseen[0]}. Put the input and -o on a file system that all "
                    "workers share under the same path, and run them as the same user."
                )
        yield


@contextmanager
def cut_into_chunks(
    file: str, read: ReadOptions, resources: MachineResources, threads: int | None, output: str | None, say: Messages
) -> Iterator[FileSource]:
    """The table's chunks. Their scratch files, which lie beside the `output`, and any workers last for the block."""
    if resources.on_cluster and not (find_spec("dask") and find_spec("distributed")):
        raise ValueError("--workers and --scheduler need Dask. Install it with: pip install 'equiclust[dask]'")
    threads = min(threads or usable_cores(), max((resources.budget - _PROCESS_BYTES) // _THREAD_BYTES, 1))
    least = (_PROCESS_BYTES + _THREAD_BYTES) * (1 + (resources.workers or 0))
    if resources.memory_limit is not None and resources.memory_limit < least:
        say.notices(
            [f"This run can take about {least / 1e6:,.0f} MB whatever the table's size, which is over --memory-limit."]
        )
    beside = None if output in (None, "-") else Path(os.path.realpath(output or "")).parent
    with ExitStack() as stack:
        scratch = stack.enter_context(scratch_in(beside, on_cluster=resources.on_cluster))
        if resources.on_cluster:
            say.stage("Starting workers")
            stack.enter_context(_cluster(resources, scratch, files_in(file)))
        run = stack.enter_context(running(threads))
        say.stage("Cutting the table into chunks")
        yield FileSource(file, read, scratch, run)
