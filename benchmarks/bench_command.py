"""The command line as users meet it: a new process each time, beside a script that does the unconstrained job."""

import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import polars as pl
import rechecks
from harness import Lines, at_best_threads, benchmark, chosen, duration, header, mixture, note, row, timed

PEOPLE = Path(__file__).parents[1] / "examples" / "people.csv"
_LARGE_ROWS = 3_000_000
PEER = """
import sys, polars, sklearn.cluster, sklearn.preprocessing
source, output, k, features = sys.argv[1:]
table = polars.read_csv(source)
X = sklearn.preprocessing.scale(table.select(features.split(",")).to_numpy())
table.with_columns(cluster=sklearn.cluster.KMeans(int(k), n_init=10, random_state=0).fit_predict(X)).write_csv(output)
"""


def _python(*arguments: object, repeats: int = 1, **environment: str) -> tuple[object, float]:
    """The finished process of a new interpreter, and its least time."""
    command = [sys.executable, *map(str, arguments)]
    return timed(
        partial(subprocess.run, command, env=os.environ | environment, capture_output=True, check=True), repeats
    )


def _fit(source: Path, output: Path, k: int, features: str, protect: str) -> list[object]:
    flags = ["-k", k, "--features", features, "--protect", protect, "--tolerance", 0.1, "-o", output]
    return ["-m", "equiclust", "fit", source, *flags]


def _script(source: Path, output: Path, k: int, features: str, repeats: int) -> float:
    return at_best_threads(partial(_python, "-c", PEER, source, output, k, features, repeats=repeats))[1]


def _cells(seconds: float, script: float) -> tuple[str, ...]:
    return duration(seconds), duration(script), f"{seconds / script:.2f}"


def _demo(folder: Path) -> Lines:
    output, features, cache = folder / "out.csv", "age,income,commute_km", str(folder / "cache")
    demo = _fit(PEOPLE, output, 4, features, "sex,race")
    # An installed package has its bytecode, as the script's libraries do, so a checkout must be allowed to write it.
    first = _python(*demo, NUMBA_CACHE_DIR=cache, PYTHONDONTWRITEBYTECODE="")[1]
    later = _python(*demo, repeats=3, NUMBA_CACHE_DIR=cache)[1]
    script = _script(PEOPLE, output, 4, features, repeats=2)
    yield first <= 30, row("The demo, compiling its kernels", *_cells(first, script), "30 s")
    yield later <= 1.3 * script, row("The demo, warm", *_cells(later, script), 1.3)


def _large_csv(folder: Path) -> Lines:
    X, group = mixture(_LARGE_ROWS)
    names = [f"x{column}" for column in range(X.shape[1])]
    source, few, output, features = folder / "in.csv", folder / "few.csv", folder / "out.csv", ",".join(names)
    table = pl.DataFrame(X, names).with_columns(sex=pl.Series(np.where(group, "F", "M")))
    table.write_csv(source, float_precision=4)
    table.head(100_000).write_csv(few)
    _python(*_fit(few, output, 10, features, "sex"))  # compiles the kernels
    seconds = _python(*_fit(source, output, 10, features, "sex"))[1]
    labels = pl.read_csv(output, columns=["cluster"])["cluster"].to_numpy()
    counts = np.array([np.bincount(labels[group == value], minlength=10) for value in (0, 1)])
    rechecks.require(not rechecks.count_unfair(counts, percent=10))
    script = _script(source, output, 10, features, repeats=1)
    yield seconds <= script, row(f"A synthetic CSV of {_LARGE_ROWS:,} × 10, k = 10", *_cells(seconds, script), 1)


@benchmark
def command(_: Path, only: str) -> Lines:
    """`equiclust fit` with shares within 10%, from file to file, beside an unconstrained script.

    Cases: demo, large.
    """
    cases = {"demo": _demo, "large": _large_csv}
    yield header("Run", "Time", "Script", "Ratio", "Goal")
    for name in chosen(cases, only):
        with tempfile.TemporaryDirectory() as folder:
            yield from cases[name](Path(folder))
    yield note(
        "The script uses Polars and `KMeans(n_init=10)`. Our time includes a second fit with no rules, which gives the "
        "price of fairness."
    )
