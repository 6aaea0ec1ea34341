"""A run's clusters as a table of numbers: the summary sheet of a workbook, and the properties of outlines."""

from typing import Any

from equiclust.cli.record import plain
from equiclust.cli.summary import sentences
from equiclust.cli.tables.table import unique_names
from equiclust.report import wording
from equiclust.report.findings import Findings


def cluster_table(findings: Findings, heading: str = "cluster") -> dict[str, list[Any]]:
    """Each cluster's name, size, bounded measures and shares of groups, by heading."""
    scorecard, costs = findings.scorecard, findings.costs
    numbers = [("rows", scorecard.rows), *[("weight", scorecard.sizes)] * scorecard.weighted]
    numbers += {wording.heading(gauge, scorecard): gauge.values for gauge in scorecard.others}.items()
    numbers += zip((f"share of {group}" for group in scorecard.group_labels), scorecard.shares.T, strict=True)
    if findings.made_alike and findings.profile is not None:
        means = findings.units.restored(findings.profile.means)
        numbers += zip((f"mean of {name}" for name in findings.units.names), means.T, strict=True)
    columns: list[tuple[str, list[Any]]] = [(heading, list(scorecard.clusters))]
    columns += ((name, list(map(plain, values))) for name, values in numbers)
    if costs is not None and costs.center_names is not None:
        columns.append(("centre", list(costs.center_names)))
    return dict(zip(unique_names([name for name, _ in columns]), (values for _, values in columns), strict=True))


def summary_sheet(findings: Findings) -> list[list[Any]]:
    """The table of clusters, and below it the rules, the verdict and the costs in words."""
    columns = cluster_table(findings)
    rows = map(list, zip(*columns.values(), strict=True))
    return [list(columns), *rows, [], *([sentence] for sentence in sentences(findings))]
