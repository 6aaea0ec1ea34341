"""A run's findings as one HTML page that needs no network and runs no script."""

import base64
import io
import warnings
from collections.abc import Mapping, Sequence
from importlib.resources import files
from pathlib import PurePath

import matplotlib.style
from jinja2 import Environment, FunctionLoader, StrictUndefined
from matplotlib.figure import Figure

from equiclust import __version__
from equiclust._words import counted
from equiclust.report import bounds, features, outcomes, shown, wording
from equiclust.report.costs import draw_burden, draw_progress, most_moved
from equiclust.report.findings import Findings
from equiclust.report.page_map import page_map
from equiclust.report.scorecard import Scorecard
from equiclust.report.table import ClusterTable, balance

# Text stays text, so that the browser finds a font for any script. The salt makes the page repeatable.
_SVG = {"svg.fonttype": "none", "svg.hashsalt": "equiclust", "font.sans-serif": ["DejaVu Sans", "Arial", "Helvetica"]}


def page(findings: Findings, settings: Mapping[str, str], notices: Sequence[str]) -> str:
    """`settings` is what it takes to repeat the run, by heading."""
    scorecard, costs, name = findings.scorecard, findings.costs, PurePath(findings.source).name
    baseline = costs.baseline.scorecard if costs and costs.baseline else None
    environment = Environment(
        loader=FunctionLoader(lambda template: files(__package__).joinpath(template).read_text("utf-8")),
        autoescape=True,
        undefined=StrictUndefined,
    )
    text = environment.get_template("page.html").render(
        title=findings.title or f"Clusters of {name}",
        name=name,
        findings=findings,
        scorecard=scorecard,
        costs=costs,
        baseline=baseline,
        map=page_map(findings),
        traits=[] if findings.profile is None else features.traits(findings.profile, findings.units),
        table=ClusterTable.of(findings),
        balance=balance(scorecard),
        changes=outcomes.changes(findings, shown.NAMED_ROWS),
        missed=outcomes.missed_rules(findings),
        members=outcomes.members(findings, shown.MEMBER_ROWS),
        burdens=most_moved(findings.burdens) if findings.burdens and scorecard.constraints else [],
        plots=_plots(findings, baseline),
        settings=settings,
        notices=notices,
        version=__version__,
        shown=shown,
        words=wording,
        outcomes=outcomes,
        counted=counted,
    )
    return text.lstrip()


def _plots(findings: Findings, baseline: Scorecard | None) -> dict[str, str]:
    """The plots that apply, by name, each as an address that holds the picture."""
    scorecard, costs, units = findings.scorecard, findings.costs, findings.units
    with matplotlib.style.context(["default", _SVG]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figures = {"sizes": bounds.draw_sizes(Figure, scorecard, baseline)}
        if scorecard.bounds_shares:
            figures["shares"] = bounds.draw_shares(Figure, scorecard, baseline)
        if bounds.plotted_gauges(scorecard):
            figures["gauges"] = bounds.draw_gauges(Figure, scorecard, baseline)
        if findings.profile is not None:
            figures["profiles"] = features.draw_profiles(Figure, findings.profile, units, scorecard.clusters)
        if findings.drawn is not None and not (units.coordinates or units.planar):
            figures["clusters"] = features.draw_clusters(Figure, findings.drawn, units, scorecard.clusters)
        if costs is not None and findings.burdens and scorecard.groups and scorecard.constraints:
            figures["burden"] = draw_burden(Figure, findings.burdens, costs.measure)
        if costs is not None and wording.has_progress(costs) and len(costs.progress) > 2:
            figures["progress"] = draw_progress(Figure, costs)
        return {name: _address(figure) for name, figure in figures.items()}


def _address(figure: Figure) -> str:
    drawn = io.BytesIO()
    figure.savefig(drawn, format="svg", dpi=150, metadata={"Date": None})
    return "data:image/svg+xml;base64," + base64.b64encode(drawn.getvalue()).decode()
