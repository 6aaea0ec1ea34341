"""What was clustered, by which features and into how many clusters, in words."""

import numpy as np

from equiclust._words import counted
from equiclust.report.findings import Findings
from equiclust.report.units import CostMeasure, FeatureUnits
from equiclust.report.wording.numbers import figure, percent, some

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


def likeness(findings: Findings) -> str:
    """How near the clusters' means are to each other, told by the feature in which they differ most."""
    profile, units = findings.profile, findings.units
    assert profile is not None
    used = ~np.isnan(profile.means).any(axis=1)
    if not used.any():
        return "No cluster has any rows."
    feature = int(np.ptp(profile.contrasts[used], axis=0).argmax())
    means, is_share = units.restored(profile.means[used])[:, feature], units.one_hot[feature]
    low, high = (percent(mean) if is_share else figure(mean, 5) for mean in (means.min(), means.max()))
    what = f"{'share' if is_share else 'mean'} of {units.names[feature]}"
    found = f"is {low} in every cluster" if low == high else f"ranges from {low} to {high} across the clusters"
    return f"The {what} {found}." + (
        " In standard deviations, no other column differs more." if len(units.names) > 1 else ""
    )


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
