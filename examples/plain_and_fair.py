"""Draw the picture in the README from synthetic people: `python examples/plain_and_fair.py docs/plain-and-fair.png`."""

import sys

import numpy as np
from matplotlib.figure import Figure

import equiclust as eq

COLOURS = np.array(["#0072B2", "#E69F00", "#009E73", "#CC79A7"])


def main(path: str) -> None:
    rng = np.random.default_rng(1)
    X = rng.normal(size=(1200, 2)) * [1.25, 1]
    in_a = X[:, 0] + 1.6 * rng.normal(size=len(X)) > 0
    figure = Figure(figsize=(9, 4.1), layout="constrained")
    panels = {"Plain k-means": [], "equiclust with Proportional(0.1)": eq.Proportional(0.1)}
    for axes, (title, constraints) in zip(figure.subplots(1, 2), panels.items(), strict=True):
        model = eq.FairKMeans(4, constraints=constraints, random_state=0).fit(X, sensitive_features=in_a)
        centers = model.cluster_centers_
        colours = COLOURS[np.arctan2(*(centers + 0.01 * centers[:, ::-1] * [1, -1]).T).argsort().argsort()][
            model.labels_
        ]
        axes.scatter(*X[in_a].T, s=13, c=colours[in_a], linewidths=0)
        axes.scatter(*X[~in_a].T, s=11, facecolors="none", edgecolors=colours[~in_a], linewidths=0.7)
        for cluster, center in enumerate(centers):
            share = in_a[model.labels_ == cluster].mean()
            box = {"boxstyle": "round", "facecolor": "white", "edgecolor": "0.6"}
            axes.text(*center * 1.25, f"{share:.0%} ●", ha="center", va="center", fontsize=12, bbox=box)
        axes.set(title=f"{title}: cost {model.inertia_:,.0f}", xticks=[], yticks=[], aspect="equal")
        axes.set(xlim=(-4, 4), ylim=(-3, 3))
    figure.supxlabel(f"Synthetic people in two groups, ● ({in_a.mean():.0%}) and ○. Colours are clusters.", fontsize=11)
    figure.savefig(path, dpi=100)


if __name__ == "__main__":
    main(sys.argv[1])
