"""The public data sets, read from the folder that docs/benchmarks.md describes, and synthetic places."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.sparse.csgraph import dijkstra
from scipy.spatial.distance import cdist

import equiclust as eq


def adult(data: Path) -> pd.DataFrame:
    return pd.read_csv(data / "uci/adult.csv.gz", skipinitialspace=True)


def scaled(frame: pd.DataFrame, how: str = "standard") -> np.ndarray:
    """The numeric columns, standardised or scaled to [0, 1]."""
    values = frame.select_dtypes("number")
    shift, scale = (values.mean(), values.std(ddof=0)) if how == "standard" else (values.min(), np.ptp(values, 0))
    return np.ascontiguousarray((values - shift) / scale, dtype=float)


def adult_overlapping(data: Path) -> tuple[np.ndarray, pd.DataFrame]:
    """Five standardised features, with sex and race."""
    frame = adult(data)
    return scaled(frame[["age", "fnlwgt", "education-num", "capital-gain", "hours-per-week"]]), frame[["sex", "race"]]


def graph(data: Path, number: int) -> tuple[np.ndarray, int]:
    """An OR-Library p-median instance: shortest-path distances, and p."""
    header, *edges = np.loadtxt(data / f"pmed/pmed{number}.txt", dtype=int)
    lengths = np.zeros((header[0], header[0]))
    for a, b, length in edges:  # of repeated edges, the last counts
        lengths[min(a, b) - 1, max(a, b) - 1] = length
    return dijkstra(lengths, directed=False), int(header[2])


def two_groups(data: Path, name: str) -> tuple[np.ndarray, np.ndarray]:
    """Adult, Bank or Creditcard as the published fair k-means results have them."""
    if name == "adult":
        frame, protected = adult(data), "sex"
    elif name == "bank":
        frame, protected = pd.read_csv(data / "uci/bank-full.csv.gz", sep=";"), "marital"
        frame = frame[frame["marital"].isin(["married", "single"])]
    else:
        frame, protected = pd.read_csv(data / "uci/creditcard.csv.gz").iloc[:, 1:-1], "SEX"
    return scaled(frame.drop(columns=protected), "minmax"), frame[protected].to_numpy()


def balance(groups: np.ndarray, k: int, slack: float) -> eq.Balance:
    """The balance that k equal clusters are sure to reach, less a slack."""
    fewer, more = sorted(np.unique(groups, return_counts=True)[1])
    return eq.Balance((1 - slack) * (fewer // k) / -(-more // k))


def best_known(data: Path, family: str) -> pd.DataFrame:
    """The settings and published figures of the instances in `cpmp`, `pairs`, `districts` or `sites`, by name."""
    return pd.read_csv(data / family / "best.csv", index_col="instance")


def customers(data: Path, name: str) -> tuple[np.ndarray, np.ndarray]:
    """A capacitated p-median instance: places and demands."""
    table = pd.read_csv(data / f"cpmp/{name}.csv.gz")
    return table[["x", "y"]].to_numpy(float), table["demand"].to_numpy(float)


def paired_rows(data: Path, name: str, source: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Features, must-link pairs and cannot-link pairs. The data's own classes are left out."""
    features = pd.read_csv(data / f"pairs/{source}.csv.gz").drop(columns="class")
    with np.load(data / f"pairs/{name}.npz") as pairs:
        return features.to_numpy(float), pairs["ml"].astype(np.int64), pairs["cl"].astype(np.int64)


def numbers(data: Path, name: str) -> np.ndarray:
    """A table of numbers with no header."""
    return np.loadtxt(data / f"{name}.csv.gz", delimiter=",")


class Map(NamedTuple):
    """Each area's features and people, and the pairs of areas that touch."""

    X: np.ndarray
    people: np.ndarray
    neighbors: np.ndarray


def state(data: Path, name: str) -> Map:
    """A US state's counties or tracts. The features are coordinates in km."""
    with np.load(data / f"districts/{name}.npz") as stored:
        return Map(stored["xy"], stored["population"].astype(np.int64), stored["edges"])


def region_map(data: Path, name: str) -> Map:
    """The features are standardised as GeoDa does it, by the sample's standard deviation."""
    with np.load(data / f"regions/{name}.npz") as stored:
        values = stored["values"]
        return Map((values - values.mean(axis=0)) / values.std(axis=0, ddof=1), stored["size"], stored["edges"])


class Location(NamedTuple):
    """Customers × sites costs, each customer's demand, and each site's capacity and opening cost."""

    costs: np.ndarray
    demand: np.ndarray
    capacity: np.ndarray
    opening: np.ndarray


def location(data: Path, name: str) -> Location:
    """Where an instance has places and no matrix, serving a customer costs its demand × the distance."""
    with np.load(data / f"sites/{name}.npz") as stored:
        if "cost" in stored:
            costs = stored["cost"]
        else:
            costs = stored["demand"][:, None] * cdist(stored["xy"], stored["xy"][stored["sites"]])
        return Location(costs, stored["demand"], stored["capacity"], stored["opening"])


def towns(n: int) -> tuple[np.ndarray, pd.DataFrame]:
    """Synthetic towns in a square, with skewed counts: clients grow threefold eastwards, and prospects northwards."""
    rng = np.random.default_rng(0)
    places = rng.random((n, 2))
    expected = [20, 50] * 3**places * rng.lognormal(sigma=0.8, size=(n, 2))
    return places, pd.DataFrame(1 + rng.poisson(expected), columns=["clients", "prospects"])
