"""What the benchmarks share: their register, tables, timing, peak memory and synthetic rows."""

import json
import os
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any, TypeVar
from unittest import mock

import numpy as np

# A benchmark takes the folder of public data, and yields whether a goal was met (None if there is none) and a line of
# figures: a row of a table, or a note. The first line of its docstring heads it in the manual.
Line = tuple[bool | None, str]
Lines = Iterator[Line]
BENCHMARKS: dict[str, Callable[..., Lines]] = {}

# A peer is timed at the best of these settings, because its own threads and those of BLAS can slow each other down.
# Each is tried only if the peer's best time so far is below the given seconds: a long run gains more from all cores.
_THREADS = (
    ("default threads", {}, np.inf),
    ("one BLAS thread", {"OPENBLAS_NUM_THREADS": "1"}, 60),
    ("one thread", {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1", "RAYON_NUM_THREADS": "1"}, 3),
)
_Result = TypeVar("_Result")


def benchmark(function: Callable[..., Lines]) -> Callable[..., Lines]:
    BENCHMARKS[function.__name__] = function
    return function


def chosen(names: Iterable[str], only: str) -> list[str]:
    """The cases that match any of the comma-separated shell patterns in `only`."""
    names = list(names)
    matching = [name for name in names if any(fnmatchcase(name, pattern) for pattern in only.split(","))]
    if not matching:
        raise ValueError(f"--only {only} matches none of these cases: {', '.join(names)}.")
    return matching


def row(*cells: object) -> str:
    """A row of a Markdown table."""
    return "| " + " | ".join(map(str, cells)) + " |"


def header(*titles: str) -> Line:
    """The head of a Markdown table with names in its first column and figures in the others."""
    return None, f"{row(*titles)}\n|---|{'--:|' * (len(titles) - 1)}"


def note(text: str) -> Line:
    """A paragraph after the figures, on their method or their sources."""
    return None, f"\n{text}"


def attempt(name: str, measure: Callable[..., Line], *arguments: Any) -> Line:
    """A case's row. If its search finds no valid labels, the row says so and the table goes on."""
    try:
        return measure(*arguments)
    except RuntimeError as error:
        return False, row(name, f"no answer: {error}")


def duration(seconds: float) -> str:
    """Two or three significant digits. A time that is not known (NaN) leaves its cell empty."""
    if np.isnan(seconds):
        return ""
    decimals = 0 if seconds >= 10 else 1 if seconds >= 1 else 2 if seconds >= 0.1 else 3
    return f"{seconds:,.{decimals}f} s"


def timed(function: Callable[[], Any], repeats: int = 1) -> tuple[Any, float]:
    """The result, and the least of the times taken."""
    best = np.inf
    for _ in range(repeats):
        began = time.perf_counter()
        result = function()
        best = min(best, time.perf_counter() - began)
    return result, best


def at_best_threads(run: Callable[[], tuple[_Result, float]]) -> tuple[_Result, float, str]:
    """The result, seconds and setting of a peer's quickest run. `run` starts a process, which reads the setting."""
    runs: list[tuple[_Result, float, str]] = []
    for setting, variables, longest in _THREADS:
        if min((seconds for _, seconds, _ in runs), default=0) < longest:
            with mock.patch.dict(os.environ, variables):
                runs.append((*run(), setting))
    return min(runs, key=lambda each: each[1])


def peak_memory() -> int:
    """This process's peak resident bytes (Linux). Unlike `getrusage`, it does not inherit the parent's peak."""
    line = next(line for line in Path("/proc/self/status").read_text().splitlines() if line.startswith("VmHWM"))
    return int(line.split()[1]) * 1024


def in_fresh_process(function: Callable[..., Any], *arguments: Any, python: str = sys.executable) -> tuple[Any, int]:
    """Call a module-level function in a new interpreter, with JSON in and out. Returns its result and peak bytes."""
    code = (
        f"import json, sys, harness, {function.__module__} as module;"
        f"result = module.{function.__name__}(*json.loads(sys.argv[1]));"
        "print(); print(json.dumps([result, harness.peak_memory()]))"
    )
    command = [python, "-c", f"import sys; sys.path.insert(0, {str(Path(__file__).parent)!r});" + code]
    done = subprocess.run([*command, json.dumps(arguments)], stdout=subprocess.PIPE, text=True, check=True)
    result, peak = json.loads(done.stdout.splitlines()[-1])
    return result, peak


def mixture(n: int, d: int = 10, seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """Synthetic rows in 30 overlapping blobs, and a group of which the blobs hold from 10% to 70%.

    The blobs are the same for every seed, so that chunks of one large data set can be made separately.
    """
    means, rng = np.random.default_rng(0).normal(scale=2, size=(30, d)), np.random.default_rng([seed, 1])
    X, group = np.empty((n, d)), np.empty(n, np.int8)
    for start in range(0, n, 50_000):
        chunk = X[start : start + 50_000]
        blob = rng.integers(30, size=len(chunk))
        rng.standard_normal(out=chunk)
        chunk += means[blob]
        group[start : start + 50_000] = rng.random(len(chunk)) < 0.1 + 0.6 * blob / 29
    return X, group
