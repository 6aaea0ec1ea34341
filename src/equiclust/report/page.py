"""A run's findings as one HTML page that needs no network and runs no script."""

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
from equiclust.report import bounds, features, maps
from equiclust.report.costs import draw_burden, draw_progress, most_moved, wording
from equiclust.report.findings import Findings
from equiclust.report.scorecard import Scorecard

_MOST_LINES, _MOST_VIOLATIONS = 200, 50
# A mean this many standard deviations from the overall one is worth a mention.
_NOTABLE = 0.25
# Text stays text, so that the browser finds a font for any script. The salt makes the page repeatable.
_SVG = {"svg.fonttype": "none", "svg.hashsalt": "equiclust", "font.sans-serif": ["DejaVu Sans", "Arial", "Helvetica"]}


def page(findings: Findings, settings: Mapping[str, str], notices: Sequence[str]) -> str:
    """`settings` is what it takes to repeat the run, by heading."""
    scorecard, costs = findings.scorecard, findings.costs
    baseline = costs.baseline.scorecard if costs and costs.baseline else None
    groups = bounds.shown_groups(scorecard, baseline)
    environment = Environment(autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True)
    return environment.from_string(files(__package__).joinpath("page.html").read_text("utf-8")).render(
        name=PurePath(findings.source).name,
        findings=findings,
        scorecard=scorecard,
        shares=scorecard.shares,
        overall=scorecard.overall_shares,
        costs=costs,
        baseline=baseline,
        groups=groups,
        gauges=scorecard.others[: bounds.MOST_GROUPS],
        burdens=most_moved(findings.burdens) if findings.burdens and scorecard.constraints else [],
        lines=range(min(len(scorecard.clusters), _MOST_LINES)),
        violations=scorecard.violations(_MOST_VIOLATIONS),
        traits=_traits(findings),
        plots=_plots(findings, baseline),
        settings=settings,
        notices=notices,
        version=__version__,
        words=wording,
        limits=features,
    )


def _plots(findings: Findings, baseline: Scorecard | None) -> dict[str, str]:
    scorecard, costs = findings.scorecard, findings.costs
    with matplotlib.style.context(["default", _SVG]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figures = {"sizes": bounds.draw_sizes(Figure, scorecard, baseline)}
        if scorecard.groups:
            figures["shares"] = bounds.draw_shares(Figure, scorecard, baseline)
        if findings.profile is not None:
            figures["profiles"] = features.draw_profiles(Figure, findings.profile, findings.units, scorecard.clusters)
        if scorecard.others:
            figures["gauges"] = bounds.draw_gauges(Figure, scorecard, baseline)
        if costs is not None and findings.burdens and scorecard.groups and scorecard.constraints:
            figures["burden"] = draw_burden(Figure, findings.burdens, costs.measure)
        if costs is not None and wording.has_progress(costs) and len(costs.progress) > 2:
            figures["progress"] = draw_progress(Figure, costs)
        if findings.drawn is not None and findings.outlines is not None:
            figures["clusters"] = maps.draw_map(
                Figure, findings.drawn, findings.units, scorecard.clusters, findings.outlines
            )
        elif findings.drawn is not None:
            figures["clusters"] = features.draw_clusters(Figure, findings.drawn, findings.units, scorecard.clusters)
        return {name: _address(figure) for name, figure in figures.items()}


def _address(figure: Figure) -> str:
    drawn = io.BytesIO()
    figure.savefig(drawn, format="svg", dpi=150, metadata={"Date": None})
    return "data:image/svg+xml;base64," + base64.b64encode(drawn.getvalue()).decode()


def _traits(findings: Findings) -> list[list[tuple[str, bool, str, str]]]:
    """For each cluster, up to three of (feature, whether it is high, its mean, the overall mean), strongest first."""
    if findings.profile is None:
        return []
    contrasts, names = np.nan_to_num(findings.profile.contrasts[:_MOST_LINES]), findings.units.names
    strongest = np.argsort(-np.abs(contrasts), axis=1, kind="stable")[:, :3]
    used = np.unique(strongest)
    written = features.written_means(findings.profile, findings.units, used)
    return [
        [
            (names[feature], contrasts[cluster, feature] > 0, written[cluster][place], written[-1][place])
            for feature, place in zip(own, np.searchsorted(used, own), strict=True)
            if abs(contrasts[cluster, feature]) >= _NOTABLE
        ]
        for cluster, own in enumerate(strongest)
    ]
