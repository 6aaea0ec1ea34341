"""GeoDa's side of the comparison. It runs in pygeoda's own environment, so it imports that package itself."""

import os
import tempfile
import time
from collections.abc import Callable
from functools import partial
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np

# GeoDa's annealing is run only on maps of at most this many areas.
ANNEALED_AREAS = 200


def _weights(n_areas: int, neighbors: np.ndarray) -> Any:
    """pygeoda takes a given graph only as a GAL file, which lists each area's neighbours."""
    from pygeoda import read_gal

    adjacent: list[list[str]] = [[] for _ in range(n_areas)]
    ids = [str(area + 1) for area in range(n_areas)]
    for a, b in neighbors.tolist():
        adjacent[a].append(ids[b])
        adjacent[b].append(ids[a])
    entries = (f"{area} {len(others)}\n{' '.join(others)}\n" for area, others in zip(ids, adjacent, strict=True))
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "map.gal")
        path.write_text(f"0 {n_areas} map id\n{''.join(entries)}")
        return read_gal(str(path), ids)


def _methods(X: np.ndarray, neighbors: np.ndarray, people: np.ndarray, least: float, k: int) -> dict[str, Callable]:
    import pygeoda

    given = _weights(len(X), neighbors), X.T.tolist()
    floor = {"bound_variable": people.tolist(), "min_bound": least} if least else {}
    options = {"scale_method": "raw", "cpu_threads": os.cpu_count(), **floor}
    if k:
        quick = {
            "REDCAP": partial(pygeoda.redcap, k, *given, "fullorder-wardlinkage", **options),
            "SKATER": partial(pygeoda.skater, k, *given, **options),
        }
        annealed = {"AZP, annealed": partial(pygeoda.azp_sa, k, *given, **options)}
    else:
        quick = {"greedy": partial(pygeoda.maxp_greedy, *given, **options)}
        annealed = {"annealed": partial(pygeoda.maxp_sa, *given, **options)}
    return quick | annealed if len(X) <= ANNEALED_AREAS else quick


def run(path: str, least: float, k: int) -> list[dict[str, Any]]:
    """Each method's labels and time on a saved map. With k = 0, the methods seek the most regions."""
    with np.load(path) as saved:
        methods = _methods(saved["X"], saved["neighbors"], saved["people"], least, k)
    answers = []
    for name, method in methods.items():
        began = time.perf_counter()
        labels = list(method()["Clusters"])
        answers.append({"method": name, "labels": labels, "seconds": time.perf_counter() - began})
    return answers


def version() -> str:
    return metadata.version("pygeoda")
