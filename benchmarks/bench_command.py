"""The command line as users meet it: a new process each time, beside a script that does the unconstrained job."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import polars as pl
from harness import Lines, benchmark, mixture, timed

PEOPLE = Path(__file__).parents[1] / "examples" / "people.csv"
PEER_NAME = "Polars and scikit-learn's KMeans(n_init=10)"
PEER = """
import sys, polars, sklearn.cluster, sklearn.preprocessing
source, output, k, features = sys.argv[1:]
table = polars.read_csv(source)
X = sklearn.preprocessing.scale(table.select(features.split(",")).to_numpy())
table.with_columns(cluster=sklearn.cluster.KMeans(int(k), n_init=10, random_state=0).fit_predict(X)).write_csv(output)
"""


def _python(*arguments: object, repeats: int = 1, **environment: str) -> tuple[str, float]:
    """What a new interpreter printed on standard error, and its time."""
    command = [sys.executable, *map(str, arguments)]
    done, seconds = timed(
        lambda: subprocess.run(command, env=os.environ | environment, capture_output=True, text=True, check=True),
        repeats,
    )
    return done.stderr, seconds


def _fit(source: Path, output: Path, k: int, features: str, protect: str) -> list[object]:
    flags = ["-k", k, "--features", features, "--protect", protect, "--tolerance", 0.1, "-o", output]
    return ["-m", "equiclust", "fit", source, *flags]


def _beside(seconds: float, goal: float, peer: float, name: str = PEER_NAME) -> str:
    return f"{seconds:.2f} s (goal {goal:g} s), {seconds / peer:.2f} × the {peer:.2f} s of {name}"


@benchmark
def command_start(_: Path) -> Lines:
    """The demo with an empty Numba cache and then a full one, and `--help`."""
    with tempfile.TemporaryDirectory() as folder:
        output, features, cache = Path(folder, "out.csv"), "age,income,commute_km", str(Path(folder, "cache"))
        demo = _fit(PEOPLE, output, 4, features, "sex,race")
        said, first = _python(*demo, NUMBA_CACHE_DIR=cache)
        again, later = _python(*demo, repeats=3, NUMBA_CACHE_DIR=cache)
        peer = _python("-c", PEER, PEOPLE, output, 4, features, repeats=2)[1]
    announced = "Compiling" in said and "Compiling" not in again
    yield first < 30 and announced, f"first run, {'' if announced else 'not '}announced: {_beside(first, 30, peer)}"
    yield later < 4, f"later runs: {_beside(later, 4, peer)}"
    seconds = _python("-m", "equiclust", "fit", "--help", repeats=3)[1]
    pip = _python("-m", "pip", "install", "--help", repeats=3)[1]
    yield seconds < 0.5, f"fit --help: {_beside(seconds, 0.5, pip, 'pip install --help')}"


@benchmark
def command_million(_: Path) -> Lines:
    """A synthetic CSV of 1,000,000 × 10, from file to file at k = 10, the price of fairness included."""
    X, group = mixture(1_000_000)
    names = [f"x{column}" for column in range(X.shape[1])]
    with tempfile.TemporaryDirectory() as folder:
        source, output, features = Path(folder, "in.csv"), Path(folder, "out.csv"), ",".join(names)
        table = pl.DataFrame(X, names).with_columns(sex=pl.Series(np.where(group, "F", "M")))
        table.write_csv(source, float_precision=4)
        table.head(20_000).write_csv(Path(folder, "warm.csv"))
        _python(*_fit(Path(folder, "warm.csv"), output, 10, features, "sex"))
        seconds = _python(*_fit(source, output, 10, features, "sex"))[1]
        shares = pl.read_csv(output).group_by("cluster").agg((pl.col("sex") == "F").mean())["sex"].to_numpy()
        peer = _python("-c", PEER, source, output, 10, features)[1]
    ratios = np.r_[shares / group.mean(), (1 - shares) / (1 - group.mean())]
    fair = len(shares) == 10 and bool((np.minimum(ratios, 1 / ratios) >= 0.9 - 1e-12).all())
    yield seconds < 15 and fair, f"1,000,000 rows, {'no' if fair else 'a'} violation: {_beside(seconds, 15, peer)}"
