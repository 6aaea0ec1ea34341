"""What the benchmarks share: their register, timing, peak memory, and synthetic data."""

import json
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

# A benchmark takes the folder of public data, and yields whether a target was met (None if there is none) and a line.
Lines = Iterator[tuple[bool | None, str]]
BENCHMARKS: dict[str, Callable[[Path], Lines]] = {}


def benchmark(function: Callable[[Path], Lines]) -> Callable[[Path], Lines]:
    BENCHMARKS[function.__name__] = function
    return function


def timed(function: Callable[[], Any], repeats: int = 1) -> tuple[Any, float]:
    """The result, and the least of the times taken."""
    best = np.inf
    for _ in range(repeats):
        began = time.perf_counter()
        result = function()
        best = min(best, time.perf_counter() - began)
    return result, best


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

    The blobs are the same for every seed, so that parts of one large data set can be made separately.
    """
    means, rng = np.random.default_rng(0).normal(scale=2, size=(30, d)), np.random.default_rng([seed, 1])
    X, group = np.empty((n, d)), np.empty(n, np.int8)
    for start in range(0, n, 50_000):
        part = X[start : start + 50_000]
        blob = rng.integers(30, size=len(part))
        rng.standard_normal(out=part)
        part += means[blob]
        group[start : start + 50_000] = rng.random(len(part)) < 0.1 + 0.6 * blob / 29
    return X, group
