"""Beyond memory and beyond one process, on synthetic rows. EQUICLUST_SCALE_ROWS sets their number (50,000,000).

Files go in a temporary folder (see TMPDIR), which needs about 220 bytes a row and is removed afterwards.
"""

import os
import pickle
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import numpy as np
import polars as pl
import rechecks
from harness import Lines, benchmark, duration, header, in_fresh_process, mixture, note, row, timed

ROWS = int(float(os.environ.get("EQUICLUST_SCALE_ROWS", 50_000_000)))
_PART, _ROUNDS = 500_000, 3


def write_parts(folder: Path, rows: int) -> None:
    def write(number: int) -> None:
        X, group = mixture(min(_PART, rows - number * _PART), seed=number)
        frame = pl.DataFrame(X.astype(np.float32), schema=[f"x{column}" for column in range(10)])
        frame.with_columns(group=group).write_parquet(folder / f"part-{number}.parquet", compression="uncompressed")

    folder.mkdir()
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        list(pool.map(write, range(-(-rows // _PART))))


def run_command(source: str, output: str) -> dict:
    """The command, with a tally of its passes and of the bytes that they send back, by stage."""
    from equiclust.cli import app
    from equiclust.cli.messages import Messages
    from equiclust.data.on_disk import DiskChunks

    stages: list[dict] = []
    plain = DiskChunks.map

    def counted(self, *arguments):
        stages[-1]["passes"] += self.shape[1:] == (10,)
        for result in plain(self, *arguments):
            stages[-1]["bytes"] += len(pickle.dumps(result))
            yield result

    DiskChunks.map = counted
    Messages.stage = lambda _, name: stages.append({"name": name, "passes": 0, "bytes": 0, "at": time.perf_counter()})
    flags = ["-k", "10", "--protect", "group", "--tolerance", "0.1", "--memory-limit", "2GB", "--quiet"]
    code = app(["fit", source, "-o", output, *flags], standalone_mode=False)
    assert not code, code
    ends = [stage["at"] for stage in stages[1:]] + [time.perf_counter()]
    return {stage["name"]: stage | {"seconds": end - stage["at"]} for stage, end in zip(stages, ends, strict=True)}


@benchmark
def parquet(_: Path) -> Lines:
    """`equiclust fit --memory-limit 2GB` on synthetic Parquet files, with shares within 10% at k = 10."""
    from equiclust.data.on_disk import scratch_in

    with scratch_in(None) as scratch:
        source, output = scratch.folder / "in", scratch.folder / "out.parquet"
        write_parts(source, ROWS)
        (stages, peak), seconds = timed(partial(in_fresh_process, run_command, str(source), str(output)))
        cells = pl.scan_parquet(output).group_by("group", "cluster").len().collect(engine="streaming").to_numpy()
    counts = np.zeros((2, 10), np.int64)
    counts[cells[:, 0], cells[:, 1]] = cells[:, 2]
    rechecks.require(counts.sum() == ROWS and not rechecks.count_unfair(counts, percent=10))
    fit = stages[f"Clustering {ROWS:,} rows"]
    yield header("Rows", "Time", "Of it, the fit", "Of it, writing", "Peak memory", "The fit's passes", "Sent back")
    times = map(duration, (seconds, fit["seconds"], stages["Writing"]["seconds"]))
    traffic = fit["passes"], f"{fit['bytes'] / 1e6:,.0f} MB"
    yield peak < 2e9, row(f"{ROWS:,} × 10", *times, f"{peak / 1e9:.2f} GB", *traffic)
    yield note(f"The features take {ROWS * 80 / 1e9:g} GB in float64. `EQUICLUST_SCALE_ROWS` sets the number of rows.")


def part_of(number: int, rows: int) -> np.ndarray:
    return np.column_stack(mixture(rows, seed=number))


def independent_work(X: np.ndarray) -> np.ndarray:
    """Arithmetic on one partition that needs no other: the peer for what a second worker gains."""
    steps = range(0, len(X), 10_000)
    return np.array([sum(np.exp(-np.square(X[at : at + 10_000] @ X[:10].T)).sum() for at in steps)])


@benchmark
def workers(_: Path) -> Lines:
    """`FairKMeans` on a synthetic Dask array, on one single-thread worker and on two."""
    import dask
    import dask.array as da
    from distributed import Client, wait

    import equiclust as eq
    from equiclust.data.on_dask import WORKER_SETTINGS

    model = eq.FairKMeans(10, constraints=eq.Proportional(0.1), random_state=0)
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "scheduler_kwargs": {"dashboard": False}}

    def held_by(client: Client, rows: int) -> tuple[Client, da.Array, da.Array]:
        size = ROWS // 40
        parts = [da.from_delayed(dask.delayed(part_of)(n, size), (size, 11), float) for n in range(rows // size)]
        table = da.concatenate(parts)
        with client.as_current():
            held = client.persist([table[:, :10].map_blocks(np.ascontiguousarray), table[:, 10].astype(np.int8)])
            wait(held)
        return client, *held

    def measured(client: Client, X: da.Array, group: da.Array) -> tuple[float, float, float]:
        with client.as_current(), dask.config.set(scheduler=client):
            peer = timed(X.map_blocks(independent_work, drop_axis=1, chunks=(1,), meta=np.empty(0)).compute)[1]
            return timed(lambda: model.fit(X, sensitive_features=group))[1], peer, model.inertia_

    with dask.config.set(WORKER_SETTINGS), ExitStack() as stack:
        clients = [stack.enter_context(Client(n_workers=count, threads_per_worker=1, **local)) for count in (1, 2)]
        for client in clients:  # loads the kernels
            measured(*held_by(client, ROWS // 20))
        rows = ROWS // 5
        clusters = [held_by(client, rows) for client in clients]
        # The clusters take turns, so that a change in the machine's speed falls on both.
        ours, peer, costs = np.array([[measured(*each) for each in clusters] for _ in range(_ROUNDS)]).T
    if np.ptp(costs):
        raise AssertionError("The number of workers changed the cost.")
    speed_up, ideal = np.median(ours[0] / ours[1]), np.median(peer[0] / peer[1])
    yield header("Rows", "One worker", "Two", "Speed-up", "Goal", "Speed-up of independent tasks")
    times = map(duration, np.median(ours, axis=1))
    yield speed_up >= 1.6, row(f"{rows:,} × 10", *times, f"{speed_up:.2f}", 1.6, f"{ideal:.2f}")
