"""What was clustered, by which features and into how many clusters, in words."""

from equiclust._words import counted
from equiclust.report.findings import Findings
from equiclust.report.units import CostMeasure, FeatureUnits
from equiclust.report.wording.numbers import some

_SCALES = {
    "standard": "standard scaling: each has mean 0 and standard deviation 1",
    "minmax": "minmax scaling: each runs from 0 to 1",
    "none": "not scaled",
}


def headline(findings: Findings) -> str:
    scorecard, empty = findings.scorecard, int((findings.scorecard.rows == 0).sum())
    parts = [
        f"{counted(findings.rows, 'row')} in {counted(len(scorecard.clusters) - empty, 'cluster')}",
        empty and f"{counted(empty, 'cluster')} left empty",
        scorecard.rows_left_out and f"{scorecard.rows_left_out:,} left out",
        findings.rows_skipped and f"{findings.rows_skipped:,} skipped for a missing value",
    ]
    return "; ".join(str(part) for part in parts if part)


def cluster_title(name: object) -> str:
    """A cluster as a heading. A name stands by itself, and a number or a letter does not."""
    text = str(name)
    return f"Cluster {text}" if len(text) < 2 or text.lstrip("-").isdecimal() else text


def features(units: FeatureUnits, measure: CostMeasure) -> str:
    names = some(units.columns)
    if units.coordinates:
        return f"{names} (distances in kilometres, along the Earth's surface)"
    if names:
        return f"{names} ({_SCALES[units.scale]})"
    return (
        "none: distances come from a matrix"
        if measure.metric == "precomputed"
        else "none: any division that meets the constraints"
    )
