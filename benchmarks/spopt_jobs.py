"""spopt's side of the comparison. Each job returns labels, and whether they are proved optimal.

These run in spopt's own environment, so they import its packages themselves. A location job labels each row with the
position of its centre. Times include building the model, but not the imports.
"""

import time
from importlib import import_module, metadata
from typing import Any

import numpy as np

TIME_LIMIT = 30
Answer = tuple[np.ndarray, bool]


def _solve(model: Any) -> bool:
    """Whether HiGHS proved its answer optimal in time."""
    import pulp

    model.solve(pulp.HiGHS(msg=False, timeLimit=TIME_LIMIT, gapRel=0), results=False)
    return model.problem.sol_status == pulp.LpSolutionOptimal


def covering(distances: np.ndarray, radius: float) -> Answer:
    from spopt.locate import LSCP

    model = LSCP.from_cost_matrix(distances, radius)
    proved = _solve(model)
    sites = np.flatnonzero([(opened.value() or 0) > 0.5 for opened in model.fac_vars])
    return sites[distances[:, sites].argmin(axis=1)], proved


def p_median(distances: np.ndarray, demand: np.ndarray, k: int, capacity: float) -> Answer:
    """spopt weighs each distance by the demand, which these instances do not, so the demand is divided out first."""
    from spopt.locate import PMedian

    capacities = np.full(len(demand), capacity)
    model = PMedian.from_cost_matrix(distances / demand[:, None], demand, k, facility_capacities=capacities)
    proved = _solve(model)
    served = [[variable.value() for variable in variables] for variables in model.cli_assgn_vars]
    return np.argmax(served, axis=1), proved


def _map(X: np.ndarray, neighbors: np.ndarray) -> tuple[Any, Any, list[str]]:
    """What every regionalisation takes first: a table, a graph and the names of the features."""
    from geopandas import GeoDataFrame
    from libpysal.weights import W

    adjacent: dict[int, list[int]] = {area: [] for area in range(len(X))}
    for a, b in neighbors.tolist():
        adjacent[a].append(b)
        adjacent[b].append(a)
    names = [f"x{column}" for column in range(X.shape[1])]
    return GeoDataFrame(X, columns=names), W(adjacent), names


def max_p(X: np.ndarray, neighbors: np.ndarray, people: np.ndarray, least: float) -> Answer:
    from spopt.region import MaxPHeuristic

    frame, graph, names = _map(X, neighbors)
    np.random.seed(0)
    model = MaxPHeuristic(frame.assign(people=people), graph, names, "people", least)
    model.solve()
    return np.asarray(model.labels_), False


def ward(X: np.ndarray, neighbors: np.ndarray, k: int) -> Answer:
    from spopt.region import WardSpatial

    model = WardSpatial(*_map(X, neighbors), n_clusters=k)
    model.solve()
    return model.labels_, False


def run(job: str, path: str) -> dict[str, Any]:
    with np.load(path) as saved:
        arguments = {name: value if value.ndim else value.item() for name, value in saved.items()}
    for module in ("spopt.locate", "spopt.region"):
        import_module(module)
    began = time.perf_counter()
    labels, proved = globals()[job](**arguments)
    seconds = time.perf_counter() - began
    return {"labels": labels.tolist(), "proved": proved, "seconds": seconds}


def version() -> str:
    return metadata.version("spopt")
