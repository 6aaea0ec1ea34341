"""The public data sets, read from the folder that docs/benchmarks.md describes."""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy.sparse.csgraph import dijkstra

import equiclust as eq


def adult(data: Path) -> pd.DataFrame:
    return pd.read_csv(data / "uci/adult.csv.gz", skipinitialspace=True)


def scaled(frame: pd.DataFrame, how: str = "standard") -> np.ndarray:
    """The numeric columns, standardised or scaled to [0, 1]."""
    numbers = frame.select_dtypes("number")
    shift, scale = (numbers.mean(), numbers.std(ddof=0)) if how == "standard" else (numbers.min(), np.ptp(numbers, 0))
    return np.ascontiguousarray((numbers - shift) / scale, dtype=float)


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
