"""Beyond memory and beyond one process, on synthetic rows. EQUICLUST_SCALE_ROWS sets the largest size (100,000,000).

Files go in a temporary folder (see TMPDIR), which needs about 220 bytes a row and is removed afterwards.
"""

import os
import pickle
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from fractions import Fraction
from pathlib import Path

import numpy as np
import polars as pl
from harness import Lines, benchmark, in_fresh_process, mixture, note, timed

ROWS = int(float(os.environ.get("EQUICLUST_SCALE_ROWS", 10**8)))
_PART, _ROUNDS = 500_000, 5


def write_parts(folder: Path, rows: int) -> None:
    def write(number: int) -> None:
        X, group = mixture(min(_PART, rows - number * _PART), seed=number)
        frame = pl.DataFrame(X.astype(np.float32), schema=[f"x{column}" for column in range(10)])
        frame.with_columns(group=group).write_parquet(folder / f"part-{number}.parquet", compression="uncompressed")

    folder.mkdir()
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        list(pool.map(write, range(-(-rows // _PART))))


def violations(counts: np.ndarray) -> int:
    """Cells of groups × clusters outside Proportional(0.1), in exact arithmetic."""
    shares = [Fraction(int(total), int(counts.sum())) for total in counts.sum(axis=1)]
    return sum(
        not share * Fraction(9, 10) <= Fraction(int(count), int(size)) <= share / Fraction(9, 10)
        for share, row in zip(shares, counts, strict=True)
        for count, size in zip(row, counts.sum(axis=0), strict=True)
    )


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
    """`equiclust fit --memory-limit 2GB` from Parquet to Parquet on synthetic rows, at k = 10 and two sizes."""
    from equiclust.data.on_disk import scratch_in

    for rows in (ROWS // 10, ROWS):
        with scratch_in(None) as scratch:
            source, output = scratch.folder / "in", scratch.folder / "out.parquet"
            write_parts(source, rows)
            (stages, peak), seconds = timed(lambda: in_fresh_process(run_command, str(source), str(output)))  # noqa: B023
            cells = pl.scan_parquet(output).group_by("group", "cluster").len().collect(engine="streaming").to_numpy()
        counts = np.zeros((2, 10), np.int64)
        counts[cells[:, 0], cells[:, 1]] = cells[:, 2]
        broken, fit = violations(counts), stages[f"Clustering {rows:,} rows"]
        met = counts.sum() == rows and not broken and peak < 2e9 and seconds < 600
        yield met, f"{rows:,} × 10: {seconds:.0f} s (goal 600), peak {peak / 1e9:.2f} GB (goal 2), {broken} violations"
        yield (
            None,
            f"  the fair fit: {fit['passes']} passes over the rows, {fit['bytes'] / 1e6:.1f} MB back to the client",
        )
        yield None, "  " + "; ".join(f"{name} {stage['seconds']:.1f} s" for name, stage in stages.items())
    yield note(f"`EQUICLUST_SCALE_ROWS={ROWS}` sets the larger size.")


def part_of(number: int, rows: int) -> np.ndarray:
    return np.column_stack(mixture(rows, seed=number))


def independent_work(X: np.ndarray) -> np.ndarray:
    """Arithmetic on one partition that needs no other: the peer for what a second worker gains."""
    steps = range(0, len(X), 10_000)
    return np.array([sum(np.exp(-np.square(X[at : at + 10_000] @ X[:10].T)).sum() for at in steps)])


@benchmark
def workers(_: Path) -> Lines:
    """FairKMeans on Dask arrays of a tenth and of two fifths of the rows, on one single-thread worker and on two."""
    import dask
    import dask.array as da
    from distributed import Client, wait

    import equiclust as eq
    from equiclust.data.on_dask import WORKER_SETTINGS

    model = eq.FairKMeans(10, constraints=eq.Proportional(0.1), random_state=0)
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "scheduler_kwargs": {"dashboard": False}}

    def held_by(client: Client, rows: int) -> tuple[Client, da.Array, da.Array]:
        size = ROWS // 80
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
            measured(*held_by(client, ROWS // 40))
        for rows in (ROWS // 10, 2 * ROWS // 5):
            clusters = [held_by(client, rows) for client in clients]
            # The clusters take turns, so that a change in the machine's speed falls on both.
            ours, peer, costs = np.array([[measured(*each) for each in clusters] for _ in range(_ROUNDS)]).T
            speeds, same = ours[0] / ours[1], np.ptp(costs) == 0
            yield (
                np.median(speeds) >= 1.6 and same,
                f"{rows:,} × 10: one worker {np.median(ours[0]):.1f} s, two {np.median(ours[1]):.1f} s; "
                f"{np.median(speeds):.2f}× as fast "
                f"(goal 1.6; {speeds.min():.2f} to {speeds.max():.2f} in {_ROUNDS} rounds); "
                f"independent tasks {np.median(peer[0] / peer[1]):.2f}; same cost: {same}",
            )
