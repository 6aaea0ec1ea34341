"""From a table's labels to the findings that the summary, the JSON record and the report read."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from equiclust._run import running
from equiclust.cli import row_details
from equiclust.cli.binding import in_kilometres
from equiclust.cli.constraints import kind_of
from equiclust.cli.loading import Dataset
from equiclust.cli.maps import places
from equiclust.cli.maps.layers import shapes_of
from equiclust.constraints.auditing import audit
from equiclust.constraints.base import Constraint
from equiclust.constraints.relations import Connected
from equiclust.estimators.base import FairClusterer
from equiclust.estimators.burden import Nearness, measure_burden
from equiclust.geometry.euclidean import Euclidean
from equiclust.model.problem import Problem
from equiclust.model.result import Assignment
from equiclust.report.areas import Areas
from equiclust.report.findings import Costs, DrawnRows, Findings, Profile, sampled_rows
from equiclust.report.scorecard import Scorecard
from equiclust.report.units import CostMeasure


def scorecard_of(
    data: Dataset,
    labels: Any,
    constraints: list[Constraint],
    k: int,
    allow_empty: bool,
    distances: Any = None,
    sites: Any = None,
) -> Scorecard:
    """`distances` are those from rows to their centres, as users see them. `sites` has each cluster's site."""
    unit = "km" if data.recipe.coordinates else None
    rules = list(map(in_kilometres, constraints)) if unit else constraints
    with data.naming_rows():
        given = {"distances": distances, "sites": sites, **data.site_attributes, **data.per_row}
        found = audit(labels, constraints=rules, n_clusters=k, allow_empty=allow_empty, **given)
    return Scorecard.of(found, unit)


def findings_of(
    data: Dataset, scorecard: Scorecard, labels: Any, costs: Costs | None = None, *, plotted: bool = False
) -> Findings:
    """`labels` are positions among the scorecard's clusters. If `plotted`, a map's polygons are read too."""
    recipe, rows = data.recipe, data.rows
    units = replace(recipe.units(), planar=places.is_map(rows) and not recipe.coordinates)
    findings = Findings(data.name, rows.survey.rows, units, scorecard, costs, weight_column=recipe.weight)
    if rows.survey.held is None:
        return findings
    numbers = np.flatnonzero(rows.kept(0)) + 1 if len(data) < rows.survey.rows else None
    findings = replace(findings, labels=np.asarray(labels), row_names=row_details.names(rows), row_numbers=numbers)
    if not plotted:
        return findings
    areas = areas_of(data)
    mapped = areas is not None or places.is_map(rows)
    return replace(findings, areas=areas, row_values=row_details.values(rows) if mapped else {})


def areas_of(data: Dataset) -> Areas | None:
    """The polygons of the kept rows, if they have any."""
    table = data.rows.survey.head
    if table.layer is None or not table.layer.areas:
        return None
    return Areas.of(shapes_of(table)[data.rows.kept(0)], table.layer.geographic)


def profile_of(data: Dataset, labels: Any, k: int, threads: int | None) -> Profile:
    """Each cluster's means of the features."""
    weighed = Problem.of(Euclidean(2), data.points, [], k, sample_weight=data.rows.weights).rows
    with running(threads) as run:
        return Profile.of(weighed, labels, k, data.points[sampled_rows(len(data))].mean(axis=0), run)


class Clustered:
    """A table whose rows have been assigned to a model's centres."""

    def __init__(self, data: Dataset, model: FairClusterer, assignment: Assignment) -> None:
        self.data, self.model, self.assignment, self.labels = data, model, assignment, assignment.labels
        self.k, self.measure = len(assignment.counts), CostMeasure.of(model)
        self.has_features = data.points.shape[1] > 0

    @property
    def sites(self) -> np.ndarray | None:
        """Each cluster's position among this table's sites. None if it has none, as in `assign`."""
        if self.data.binder.sites.table is None:
            return None
        medoids, columns = self.model.medoid_indices_, self.data.sites
        return medoids if self.data.matrix is None or columns is None else (medoids[:, None] == columns).argmax(axis=1)

    @cached_property
    def _in_space(self) -> tuple[Nearness, Any]:
        """A cluster that the fit left empty has no centre to speak of, unless every row was left out."""
        space, points, centers = self.model._fitted_space(self.data.points)
        used = np.flatnonzero(self.model.assignment_.counts.any(axis=1))
        return Nearness(space, centers, used if len(used) else None), points

    @cached_property
    def _problem(self) -> Problem:
        (nearness, points), rows = self._in_space, self.data.rows
        return Problem.of(
            nearness.space, points, [], self.k, sensitive_features=rows.groups, sample_weight=rows.weights
        )

    def scorecard(self, constraints: list[Constraint], allow_empty: bool, numbers: Any = None) -> Scorecard:
        """`numbers` gives each cluster another number."""
        distances = None
        if any(kind_of(constraint).distance for constraint in constraints):
            nearness, points = self._in_space
            placed = np.maximum(self.labels, 0)  # The audit ignores the distance of a row that is left out.
            distances = self.measure.distances(nearness.space.own_costs(points, nearness.centers, placed))
        labels, sites = self.labels, self.sites
        if numbers is not None:
            labels = self.data.rows.transformed(numbers.take, labels)
            sites = None if sites is None else sites[np.argsort(numbers)]
        return scorecard_of(self.data, labels, constraints, self.k, allow_empty, distances, sites)

    def costs(self) -> Costs:
        measure, found = self.measure, self.assignment
        costs = Costs(measure, measure.shown(found.cost), found.gap, self.model.cluster_centers_)
        k_center = getattr(self.model, "objective", None) == "center"
        costs = replace(costs, objective=measure.shown(found.objective), k_center=k_center)
        if not self.has_features:
            return costs
        with running(self.model.n_jobs) as run:
            burden = measure_burden(self._problem, self._in_space[0], self.labels, run)
        return replace(costs, burden=burden, binding=found.shadow_prices)

    def findings(self, scorecard: Scorecard, costs: Costs, *, plotted: bool) -> Findings:
        """If `plotted`, with what only the report needs: a sample, each cluster's means, and a map's polygons."""
        data, findings = self.data, findings_of(self.data, scorecard, self.labels, costs, plotted=plotted)
        if not plotted or not self.has_features:
            return findings
        rows = sampled_rows(len(data))
        own = self.labels[rows].astype(np.int32)
        if data.matrix is not None:
            distances = data.matrix[np.ix_(rows, self.model.medoid_indices_)]
            farthest = distances.max(initial=0, where=np.isfinite(distances))
            return replace(findings, drawn=DrawnRows(rows, np.minimum(distances, farthest), own))
        drawn = DrawnRows(rows, data.points[rows], own)
        if places.is_map(data.rows):
            return replace(findings, drawn=drawn)
        return replace(findings, drawn=drawn, profile=profile_of(data, self.labels, self.k, self.model.n_jobs))

    def notices(self, constraints: list[Constraint]) -> list[str]:
        if any(isinstance(constraint, Connected) for constraint in constraints) or not constraints:
            return []
        return places.notices_of_pieces(self.data.rows, self.labels, self.k)

    def columns(self, explain: bool) -> list[Any]:
        """The values of `Outputs.added`."""
        if not explain:
            return [self.labels]
        nearness, points = self._in_space
        transformed = self.data.rows.transformed
        compared = transformed(lambda *block: np.column_stack(nearness.compare(*block)), points, self.labels)
        distances = self.measure.distances
        return [
            self.labels,
            transformed(lambda own: distances(own[:, 0]), compared),
            transformed(lambda own: own[:, 1].astype(np.int32), compared),
            transformed(lambda own: distances(own[:, 2]), compared),
        ]
