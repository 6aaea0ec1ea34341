"""The job of `fit` on a table that is never held whole: survey it, prepare it into scratch files, cluster, write."""

import logging
import os
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, replace
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
from joblib import cpu_count
from scipy import sparse

from equiclust._run import Run, running
from equiclust.cli.tables import PrepareOptions, ReadOptions, TableError, check_output
from equiclust.cli.tables.pieces import Source, files_in, kind_of, memory_to_hold
from equiclust.cli.tables.relabelling import check_large_output, common_form, write_large
from equiclust.cli.tables.spilling import Spilled, spill
from equiclust.cli.tables.surveying import survey
from equiclust.constraints.auditing import audit
from equiclust.data.chunked_rows import narrowed
from equiclust.data.chunks import Chunks
from equiclust.data.on_disk import Scratch, scratch_in
from equiclust.estimators.base import FairClusterer
from equiclust.jobs.fitting import Stage, unconstrained
from equiclust.jobs.loading import Notify
from equiclust.jobs.method import Measure, Method
from equiclust.jobs.outcome import Baseline, Outcome, Profile, Sample, Solution, matched, sampled_rows
from equiclust.jobs.rules import Rule, bind, check_classes
from equiclust.jobs.tally import Tally

# What a process takes before it reads a row, and what each piece in hand adds.
_BASE, _A_THREAD = 500 * 10**6, 250 * 10**6
_WAIT_SECONDS = 30


@dataclass(frozen=True)
class Resources:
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
        sizes = []
        with suppress(AttributeError, ValueError, OSError):
            sizes.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
        for name in ("memory.max", "memory/memory.limit_in_bytes"):
            with suppress(ValueError, OSError):
                sizes.append(int(Path("/sys/fs/cgroup", name).read_text()))
        return self.memory_limit or min(sizes, default=8 * 10**9) // 2


def _obstacle(
    file: str | None, read: ReadOptions, columns: PrepareOptions, rules: Sequence[Rule], method: Method
) -> str:
    """What needs the whole table in memory, if anything does."""
    among_rows = (columns.coordinates, method.medoids, method.metric, method.candidates, method.distances)
    if any(among_rows):
        return "Picking centres among rows or sites (--medoids, --metric, --coordinates, --candidates, --distances)"
    if method.algorithm != "auto":
        return f"--algorithm {method.algorithm}"
    if any(rule.kind == "chromatic" for rule in rules):
        return "--chromatic"
    if file is None or file == "-" or not (os.path.isfile(file) or os.path.isdir(file)):
        return "Reading from a pipe"
    if os.path.isfile(file) and kind_of(Path(file), read) is None:
        return "A format other than CSV and Parquet"
    return ""


def in_pieces(
    file: str | None,
    read: ReadOptions,
    columns: PrepareOptions,
    rules: Sequence[Rule],
    method: Method,
    resources: Resources,
    *,
    certify: bool = False,
) -> bool:
    """Whether to use `fitted_in_pieces`: for a folder, on a cluster, or if the table would not fit in the budget."""
    if file not in (None, "-") and not os.access(file or "", os.R_OK):
        return False
    folder = os.path.isdir(file or "")
    needed = memory_to_hold(Path(file), read) if file and os.path.isfile(file) else 0
    if not (folder or resources.on_cluster or (needed and _BASE + needed > resources.budget)):
        return False
    obstacle = "--certify" if certify else _obstacle(file, read, columns, rules, method)
    if obstacle and (folder or resources.on_cluster):
        fix = "Give a single file" if folder else "Leave out --workers and --scheduler"
        raise ValueError(f"{obstacle} needs the whole table in memory. {fix}, or do without it.")
    if obstacle and resources.memory_limit is not None and needed > resources.memory_limit:
        raise ValueError(
            f"{obstacle} needs the whole table in memory, which takes about {(_BASE + needed) / 1e9:.1f} GB. "
            "Raise --memory-limit, or do without it."
        )
    return not obstacle


@contextmanager
def _cluster(resources: Resources, scratch: Scratch, files: list[Path]) -> Iterator[None]:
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
            client = stack.enter_context(Client(address, timeout=_WAIT_SECONDS))
            client.wait_for_workers(1, timeout=_WAIT_SECONDS)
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
def fitted_in_pieces(
    file: str,
    k: int,
    read: ReadOptions,
    columns: PrepareOptions,
    rules: Sequence[Rule],
    method: Method,
    resources: Resources,
    *,
    output: str | None,
    column: str,
    overwrite: bool,
    notify: Notify,
    stage: Stage,
) -> Iterator[tuple[FairClusterer, Outcome, Callable[[str], None]]]:
    """The model, the outcome, and a function that writes the table to `output`. Scratch files last for the block."""
    if resources.on_cluster and not (find_spec("dask") and find_spec("distributed")):
        raise ValueError("--workers and --scheduler need Dask. Install it with: pip install 'equiclust[dask]'")
    threads = min(method.threads or cpu_count(), max((resources.budget - _BASE) // _A_THREAD, 1))
    least = (_BASE + _A_THREAD) * (1 + (resources.workers or 0))
    if resources.memory_limit is not None and resources.memory_limit < least:
        notify(
            [f"This run can take about {least / 1e6:,.0f} MB whatever the table's size, which is over --memory-limit."]
        )
    if output is not None:
        check_output(output)
    beside = None if output in (None, "-") else Path(os.path.realpath(output or "")).parent
    with ExitStack() as stack:
        scratch = stack.enter_context(scratch_in(beside, on_cluster=resources.on_cluster))
        if resources.on_cluster:
            stage("Starting workers")
            stack.enter_context(_cluster(resources, scratch, files_in(file)))
        run = stack.enter_context(running(threads))
        stage("Reading")
        source = Source(file, read, scratch.folder)
        first = source.pieces[0].read()[0]
        notify(first.notices)
        if output is not None:
            check_large_output(output, source, first, column, overwrite)
        surveyed = survey(source, first, columns, scratch, run)
        del first
        notify(surveyed.notices)
        if not surveyed.recipe.features:
            raise TableError("--features names no column. List some, or leave it out to use the numeric ones.")
        stage(f"Preparing {surveyed.rows:,} rows")
        data = spill(surveyed, scratch, run)
        form = surveyed.head if output is None else common_form(data, output, scratch, run)
        model, outcome = _fit(data, k, rules, replace(method, threads=threads), stage, run)
        source.check_unchanged()
        yield model, outcome, lambda path: write_large(path, data, form, model.labels_, column, scratch)


def _fit(
    data: Spilled, k: int, rules: Sequence[Rule], method: Method, stage: Stage, run: Run
) -> tuple[FairClusterer, Outcome]:
    constraints = bind(rules, data.groups.table.names if data.groups else ())
    check_classes(data.groups.table if data.groups else None, constraints)
    model = method.estimator(k, constraints)

    def tally_of(labels: Chunks) -> Tally:
        rest: dict[str, Any] = {"sample_weight": data.weights, "n_clusters": k, "allow_empty": method.allow_empty}
        return Tally.of(audit(labels, data.groups, constraints, **rest))

    stage(f"Clustering {len(data.features):,} rows")
    try:
        model.fit(data.features, sensitive_features=data.groups, sample_weight=data.weights)
    except ValueError as error:
        if found := re.match(r"Row (\d+) (?=weighs|has weight)", str(error)):
            error.args = (f"R{data.where(int(found[1]))[1:]} {str(error)[found.end() :]}",)
        raise
    solution = Solution(Measure.of(model), model.inertia_, model.assignment_.gap, model.cluster_centers_)
    drawn = sampled_rows(len(data.features))
    sample = Sample(data.features[drawn], model.labels_[drawn].astype(np.int32))
    if constraints:
        stage("Clustering without constraints, for comparison")
        free = unconstrained(model, data.features, {"sample_weight": data.weights})
        # The sample decides which clusters correspond. A row for each cluster goes first, to read the match from.
        names = matched(np.r_[:k, free.labels_[drawn]], np.r_[:k, sample.labels], k)[:k]
        renamed = free.labels_.derive(lambda _, own: (narrowed(names[own]), None), run)[0]
        solution = replace(solution, baseline=Baseline(free.inertia_, tally_of(renamed)))
    profile, surveyed = _profile(data, model.labels_, k, sample.points.mean(axis=0), run), data.survey
    tally = tally_of(model.labels_)
    return model, Outcome(surveyed.source.name, surveyed.rows, surveyed.recipe, tally, solution, profile, sample)


def _profile(data: Spilled, labels: Chunks, k: int, origin: np.ndarray, run: Run) -> Profile:
    """Sums are taken about an `origin` among the rows, so that squares keep their precision."""

    def of_part(_: int, points: np.ndarray, own: np.ndarray, *given: np.ndarray) -> tuple[np.ndarray, ...]:
        weights, offsets = given[0] if given else np.ones(len(own)), points - origin
        members = sparse.csc_array((weights, own, np.arange(len(own) + 1)), shape=(k, len(own)))
        return members.sum(axis=1), members @ offsets, weights @ np.square(offsets, out=offsets)

    parts = data.features.map(of_part, run, labels, *filter(None, [data.weights]))
    sizes, sums, squares = (np.sum(each, axis=0) for each in zip(*parts, strict=True))
    overall = sums.sum(axis=0) / sizes.sum()
    deviation = np.sqrt(np.maximum(squares / sizes.sum() - overall**2, 0))
    return Profile(origin + sums / np.where(sizes > 0, sizes, np.nan)[:, None], origin + overall, deviation)
