"""Coresets: their error against their size, and the time to build one."""

from functools import partial
from pathlib import Path

import datasets
import numpy as np
from harness import Lines, benchmark, duration, header, mixture, note, row, timed

import equiclust as eq
from equiclust._run import Run
from equiclust.coresets.faithful import ring_sample
from equiclust.coresets.parameters import CoresetParameters
from equiclust.data.rows import ArrayRows
from equiclust.geometry.euclidean import Euclidean

K, SIZES, SEEDS, QUERIES = 5, (500, 2000, 8000), 3, 20
_MANY_ROWS, _BATCH = 3_000_000, 50_000
PLOT = Path(__file__).parents[1] / "docs" / "coreset-error.png"
Drawn = tuple[np.ndarray, np.ndarray]


def uniform(X: np.ndarray, classes: np.ndarray, size: int, objective: str, seed: int) -> Drawn:
    """Uniform rows, reweighted so that each class keeps its total."""
    rows, weights = np.random.default_rng(seed).choice(len(X), size, replace=False), np.zeros(size)
    for own, total in enumerate(np.bincount(classes)):
        mine = classes[rows] == own
        weights[mine] = np.diff(np.linspace(0, total, mine.sum() + 1).round())
    return rows, weights


def rings(X: np.ndarray, classes: np.ndarray, size: int, objective: str, seed: int) -> Drawn:
    """The paper's construction, with the fewest draws a cell that reach the size."""
    space, rows, low, high = Euclidean(2 if objective == "means" else 1), ArrayRows(X, classes), 1, size // 8

    def sample(draws: int):
        return ring_sample(space, rows, classes.max() + 1, len(X), True, K, draws, seed, Run(), CoresetParameters())[0]

    while low < high:
        middle = (low + high) // 2
        low, high = (low, middle) if len(sample(middle)) >= size else (middle + 1, high)
    found = sample(low)
    return found.indices, found.weights


def ours(X: np.ndarray, classes: np.ndarray, size: int, objective: str, seed: int) -> Drawn:
    found = eq.build_coreset(X, K, size=size, sensitive_features=classes, objective=objective, random_state=seed)
    return found.indices, found.weights


METHODS = {"uniform sample": uniform, "the paper's rings": rings, "equiclust": ours}


def curves(X: np.ndarray, classes: np.ndarray, objective: str) -> dict[str, np.ndarray]:
    """By method and size, the median over seeds of the rows kept and of the worst error over random queries."""
    rng = np.random.default_rng(0)
    queries = [
        (np.column_stack([rng.multinomial(n, rng.dirichlet(np.ones(K))) for n in np.bincount(classes)]), X[rows])
        for rows in rng.integers(len(X), size=(QUERIES, K))
    ]

    def costs(rows: np.ndarray, weights: np.ndarray | None) -> np.ndarray:
        given = {"sensitive_features": classes[rows], "sample_weight": weights, "objective": objective, "n_jobs": 1}
        return np.array([eq.wcost(X[rows], counts, centers, **given) for counts, centers in queries])

    def point(drawn: Drawn) -> tuple[int, float]:
        return len(drawn[0]), np.abs(costs(*drawn) / full - 1).max()

    full = costs(np.arange(len(X)), None)
    return {
        name: np.median(
            [[point(draw(X, classes, size, objective, seed)) for seed in range(SEEDS)] for size in SIZES], 1
        )
        for name, draw in METHODS.items()
    }


def plot(results: dict[str, dict[str, np.ndarray]]) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8, 3.2), layout="constrained")
    panels = figure.subplots(1, 2, sharey=True)
    for panel, (objective, by_method) in zip(panels, results.items(), strict=True):
        styles = zip(by_method.items(), ("#777777", "#E69F00", "#0072B2"), "^so", strict=True)
        for (name, points), colour, marker in styles:
            panel.loglog(points[:, 0], 100 * points[:, 1], marker=marker, color=colour, label=name)
        panel.set(title=f"k-{objective}", xlabel="rows kept")
        panel.set_xticks(SIZES, [f"{size:,}" for size in SIZES])
        panel.set_yticks(ticks := (0.1, 0.3, 1, 3, 10, 30), [f"{tick:g}%" for tick in ticks])
        panel.minorticks_off()
        panel.grid(color="#e5e5e5")
        panel.spines[["top", "right"]].set_visible(False)
    panels[0].set_ylabel("worst error in constrained cost")
    panels[1].legend(frameon=False)
    figure.savefig(PLOT, dpi=100, metadata={"Software": None})


@benchmark
def coreset_error(data: Path) -> Lines:
    """Adult by sex, k = 5: the worst error of a sample's cost, over 20 random centres and count matrices."""
    frame = datasets.adult(data)
    X, classes = datasets.scaled(frame), (frame.sex == "Male").to_numpy().astype(np.int32)
    results = {objective: curves(X, classes, objective) for objective in ("means", "median")}
    plot(results)
    yield header("2,000 rows", *METHODS)
    for objective, by_method in results.items():
        errors = {name: points[SIZES.index(2000), 1] for name, points in by_method.items()}
        met = errors["equiclust"] <= min(0.005, errors["uniform sample"] / 3)
        yield met, row(f"k-{objective}", *(f"{error:.2%}" for error in errors.values()))
    yield note(f"Each is the median of {SEEDS} seeds. The goal is 0.5%, and a third of the uniform sample's error.")


def _streamed(X: np.ndarray, n_clusters: int, sensitive_features: np.ndarray, random_state: int) -> eq.Coreset:
    stream = eq.StreamingCoreset(n_clusters, random_state=random_state)
    for start in range(0, len(X), _BATCH):
        stream.partial_fit(X[start : start + _BATCH], sensitive_features=sensitive_features[start : start + _BATCH])
    return stream.coreset()


@benchmark
def coreset_build(data: Path) -> Lines:
    """The time to build a coreset for k = 5, and what its distortion proves about the data's cost."""
    frame = datasets.adult(data)
    adult, synthetic = (datasets.scaled(frame), frame.sex.to_numpy()), mixture(_MANY_ROWS)
    yield header("Data", "Rows kept", "Time", "Proven range of cost")
    for title, (X, groups), build in (
        ("Adult", adult, eq.build_coreset),
        ("Adult, `error=0.01`", adult, partial(eq.build_coreset, error=0.01)),
        (f"{_MANY_ROWS:,} synthetic rows", synthetic, eq.build_coreset),
        ("The same as a stream", synthetic, _streamed),
    ):
        coreset, seconds = timed(partial(build, X, K, sensitive_features=groups, random_state=0), 2)
        cost = eq.FairKMeans(K, random_state=0).fit(coreset).inertia_
        least, most = np.array(coreset.cost_range(cost)) / cost
        yield None, row(title, f"{len(coreset):,}", duration(seconds), f"{least:.2f} to {most:.2f}")
    yield note("The range is `cost_range` divided by the cost of a fit on the coreset.")
