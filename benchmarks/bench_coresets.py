"""Coresets: error against size, what is proved, the speed and memory of a stream, and the sketch for wide rows."""

import time
from functools import partial
from pathlib import Path

import datasets
import numpy as np
from harness import Lines, benchmark, in_fresh_process, mixture, timed

import equiclust as eq
from equiclust._run import Run
from equiclust.coresets.faithful import ring_sample
from equiclust.data.rows import ArrayRows
from equiclust.geometry.euclidean import Euclidean

K, SIZES, SEEDS, QUERIES = 5, (250, 500, 1000, 2000, 4000, 8000), 3, 30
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
        return ring_sample(space, rows, classes.max() + 1, len(X), True, K, draws, seed, Run())[0]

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
    """Adult by sex, k = 5: the worst error over 30 random centres and count matrices. Redraws the manual's plot."""
    frame = datasets.adult(data)
    X, classes = datasets.scaled(frame), (frame.sex == "Male").to_numpy().astype(np.int32)
    results = {objective: curves(X, classes, objective) for objective in ("means", "median")}
    plot(results)
    for objective, by_method in results.items():
        errors = {name: points[SIZES.index(2000), 1] for name, points in by_method.items()}
        listed = ", ".join(f"{name} {error:.2%}" for name, error in errors.items())
        met = errors["equiclust"] <= min(0.005, errors["uniform sample"] / 3)
        yield met, f"k-{objective}, 2,000 rows (goal 0.5%, and a third of the uniform sample's): {listed}"


@benchmark
def coreset_proof(data: Path) -> Lines:
    """Adult by sex, k = 5: what the distortion proves at each size, and the size that `error=` picks."""
    frame = datasets.adult(data)
    X, given = datasets.scaled(frame), {"sensitive_features": frame.sex, "random_state": 0}
    for size in (2000, 8000):
        coreset = eq.build_coreset(X, K, size=size, **given)
        cost = eq.FairKMeans(K, random_state=0).fit(coreset).inertia_
        least, most = coreset.cost_range(cost)
        yield None, f"{size:,} rows: the data's cost is proved to be {least / cost:.2f} to {most / cost:.2f} of a fit's"
    for error in (0.02, 0.01, 0.005):
        coreset, seconds = timed(partial(eq.build_coreset, X, K, error=error, **given))
        worst = coreset.estimate_error(X, **given).worst
        yield (
            worst <= error,
            f"goal {error:.1%}: {len(coreset):,} rows in {seconds:.1f} s, worst error found {worst:.2%}",
        )


def streamed(n_rows: int) -> tuple[float, int]:
    """The seconds spent in the stream, and the most rows that it held."""
    eq.StreamingCoreset(10).partial_fit(mixture(70_000)[0]).coreset()
    summary, seconds, held = eq.StreamingCoreset(10, random_state=0), 0.0, 0
    for seed in range(n_rows // 50_000):
        X, group = mixture(50_000, seed=seed)
        began = time.perf_counter()
        summary.partial_fit(X, sensitive_features=group)
        seconds, held = seconds + time.perf_counter() - began, max(held, sum(map(len, summary._state.held)))
    coreset, last = timed(summary.coreset)
    assert coreset.weights.sum() == n_rows
    return seconds + last, held


@benchmark
def coreset_stream(data: Path) -> Lines:
    """Synthetic rows in batches of 50,000, d = 10, k = 10, one thread; making the rows is not timed."""
    ((_, few), low), ((seconds, many), high) = (in_fresh_process(streamed, n) for n in (10**6, 10**8))
    yield seconds <= 100, f"100M rows at {100 / seconds:.2f}M rows a second (goal 1M)"
    yield high <= 2 * low, f"peak memory {high / 1e6:.0f} MB at 100M rows, {low / 1e6:.0f} MB at 1M (goal: twice)"
    yield many <= 2 * few, f"most rows held: {many:,} at 100M rows, {few:,} at 1M (goal: twice)"


def embeddings(n: int, d: int, decay: float) -> tuple[np.ndarray, np.ndarray]:
    """Synthetic float32 rows in 60 overlapping topics. The i-th principal variance is i to the power −decay."""
    rng = np.random.default_rng(0)
    spread = np.arange(1, d + 1, dtype=np.float32) ** (-decay / 2)
    topic, rotation = rng.integers(60, size=n), np.linalg.qr(rng.normal(size=(d, d)))[0].astype(np.float32)
    X = rng.standard_normal((n, d), np.float32) + 0.7 * rng.standard_normal((60, d), np.float32)[topic]
    return X @ (spread[:, None] * rotation), rng.random(n) < 0.1 + 0.6 * topic / 59


@benchmark
def sketch(data: Path) -> Lines:
    """100,000 × 768 synthetic embeddings, k = 10: the default fit against one with the sketch off."""
    for decay, seeds, shape in ((1.0, 3, "falling spectrum"), (0.0, 1, "flat spectrum")):
        X, group = embeddings(100_000, 768, decay)
        eq.FairKMeans(10, n_init=1).fit(X[:7000], sensitive_features=group[:7000])
        totals = np.zeros((2, 2))
        for seed, off in np.ndindex(seeds, 2):
            model = eq.FairKMeans(10, epsilon=1e-3 if off else 0.1, random_state=seed)
            seconds = timed(lambda: model.fit(X, sensitive_features=group))[1]  # noqa: B023
            totals[off] += seconds / seeds, model.inertia_
        (quick, cost), (slow, plain) = totals
        line = f"{shape}: {quick:.2f} s against {slow:.2f} s, {slow / quick:.2f}× as fast; cost {cost / plain - 1:+.2%}"
        if decay:
            yield slow >= 3 * quick and cost <= 1.01 * plain, f"{line} (goal 3× and +1%)"
        else:
            yield None, line
