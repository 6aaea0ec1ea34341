"""An outcome as one HTML page that needs no network and runs no script."""

import base64
import io
import warnings
from collections.abc import Mapping, Sequence
from importlib.resources import files
from pathlib import PurePath

import matplotlib.style
import numpy as np
from jinja2 import Environment, StrictUndefined
from matplotlib.figure import Figure

from equiclust import __version__
from equiclust.jobs import wording
from equiclust.jobs.outcome import Outcome
from equiclust.jobs.tally import Tally
from equiclust.report import bounds, features

_MOST_LINES, _MOST_VIOLATIONS = 200, 50
# A mean this many standard deviations from the overall one is worth a mention.
_NOTABLE = 0.25
# Text stays text, so that the browser finds a font for any script. The salt makes the page repeatable.
_SVG = {"svg.fonttype": "none", "svg.hashsalt": "equiclust", "font.sans-serif": ["DejaVu Sans", "Arial", "Helvetica"]}


def page(outcome: Outcome, settings: Mapping[str, str], notices: Sequence[str]) -> str:
    """`settings` is what it takes to repeat the run, by heading."""
    tally, solution = outcome.tally, outcome.solution
    baseline = solution.baseline.tally if solution and solution.baseline else None
    groups = bounds.shown_groups(tally, baseline)
    environment = Environment(autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True)
    return environment.from_string(files(__package__).joinpath("page.html").read_text("utf-8")).render(
        name=PurePath(outcome.source).name,
        outcome=outcome,
        tally=tally,
        shares=tally.shares,
        overall=tally.overall_shares,
        solution=solution,
        baseline=baseline,
        groups=groups,
        lines=range(min(len(tally.clusters), _MOST_LINES)),
        violations=tally.violations(_MOST_VIOLATIONS),
        traits=_traits(outcome),
        plots=_plots(outcome, baseline),
        settings=settings,
        notices=notices,
        version=__version__,
        words=wording,
        limits=features,
    )


def _plots(outcome: Outcome, baseline: Tally | None) -> dict[str, str]:
    tally = outcome.tally
    with matplotlib.style.context(["default", _SVG]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figures = {"sizes": bounds.draw_sizes(Figure, tally, baseline)}
        if tally.groups:
            figures["shares"] = bounds.draw_shares(Figure, tally, baseline)
        if outcome.profile is not None:
            figures["profiles"] = features.draw_profiles(Figure, outcome.profile, outcome.recipe, tally.clusters)
        if outcome.sample is not None:
            figures["clusters"] = features.draw_clusters(Figure, outcome.sample, outcome.recipe, tally.clusters)
        return {name: _address(figure) for name, figure in figures.items()}


def _address(figure: Figure) -> str:
    drawn = io.BytesIO()
    figure.savefig(drawn, format="svg", dpi=150, metadata={"Date": None})
    return "data:image/svg+xml;base64," + base64.b64encode(drawn.getvalue()).decode()


def _traits(outcome: Outcome) -> list[list[tuple[str, bool, str, str]]]:
    """For each cluster, up to three of (feature, whether it is high, its mean, the overall mean), strongest first."""
    if outcome.profile is None:
        return []
    contrasts, names = np.nan_to_num(outcome.profile.contrasts[:_MOST_LINES]), outcome.recipe.feature_names
    strongest = np.argsort(-np.abs(contrasts), axis=1, kind="stable")[:, :3]
    used = np.unique(strongest)
    written = features.written_means(outcome.profile, outcome.recipe, used)
    return [
        [
            (names[feature], contrasts[cluster, feature] > 0, written[cluster][place], written[-1][place])
            for feature, place in zip(own, np.searchsorted(used, own), strict=True)
            if abs(contrasts[cluster, feature]) >= _NOTABLE
        ]
        for cluster, own in enumerate(strongest)
    ]
