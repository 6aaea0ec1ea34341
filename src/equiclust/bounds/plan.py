"""Which methods of proof suit a problem, in which order, and with what part of the time."""

from enum import Enum, auto

from equiclust.bounds.objective import Objective
from equiclust.bounds.parameters import BoundParameters, MethodLimits
from equiclust.bounds.semidefinite import spectral
from equiclust.coresets.distortion import measurable
from equiclust.geometry.finite import Finite
from equiclust.geometry.metrics import Named
from equiclust.model.problem import Problem

# No straight line is longer than these distances.
_AT_LEAST_EUCLIDEAN = ("euclidean", "cityblock", "haversine")


class Method(Enum):
    """The manual's page on guarantees explains each."""

    SPECTRAL = auto()
    SEMIDEFINITE = auto()
    SEMIDEFINITE_IN_FOLDS = auto()
    SEMIDEFINITE_ON_CELLS = auto()
    PRICES_AT_SITES = auto()
    PRICES_IN_BOXES = auto()
    PRICES_ON_CELLS = auto()
    PRICES_ON_CELL_MEANS = auto()
    CENTERS_ON_ROWS = auto()
    CENTERS_ANYWHERE = auto()


# A method, and its part of the time that remains when its turn comes.
Step = tuple[Method, float]


def fits_in_memory(problem: Problem, limits: MethodLimits) -> bool:
    """Whether the Lagrangian relaxation of all rows fits in memory."""
    per_row = max(limits.held_centers * problem.request.n_clusters, problem.rows.width)
    return len(problem.rows) * per_row <= limits.held_values


def has_many_rows(problem: Problem, limits: MethodLimits) -> bool:
    return len(problem.rows) > limits.many_rows or not fits_in_memory(problem, limits)


def plan_of(
    problem: Problem, objective: Objective, n_features: int, of_cells: bool, parameters: BoundParameters
) -> list[Step]:
    """With `of_cells`, the rows stand for cells, whose weight may be divided. Only prices allow for that."""
    if isinstance(problem.space, Finite):
        plan = _at_sites(problem, problem.space, of_cells, parameters.limits)
    else:
        plan = _anywhere(problem, objective, n_features, of_cells, parameters)
    excluded = set()
    if of_cells or not objective.all_rows_in_k:
        # These rest on every row being whole and in one of k clusters.
        excluded |= {Method.SPECTRAL, Method.SEMIDEFINITE, Method.SEMIDEFINITE_IN_FOLDS, Method.SEMIDEFINITE_ON_CELLS}
    if objective.outside is not None and objective.factors is not None:
        # A cell has one weight, and cannot also keep the one that limits what is left out.
        excluded |= {Method.PRICES_ON_CELLS, Method.PRICES_ON_CELL_MEANS}
    return [step for step in plan if step[0] not in excluded]


def _anywhere(
    problem: Problem, objective: Objective, d: int, of_cells: bool, parameters: BoundParameters
) -> list[Step]:
    limits, admm = parameters.limits, parameters.admm
    n, means, in_memory = len(problem.rows), problem.space.power == 2, fits_in_memory(problem, limits)
    wide, has_axes = d > limits.most_axes, d <= spectral.MOST_FEATURES
    low_rank, one_matrix = problem.request.n_clusters <= admm.most_clusters, n <= admm.most_rows
    many_rows = has_many_rows(problem, limits) and not of_cells
    plan: list[Step] = []
    if means and has_axes:
        plan.append((Method.SPECTRAL, 1.0))
        if low_rank and (many_rows or (d > limits.few_axes and not one_matrix)):
            plan.append((Method.SEMIDEFINITE_ON_CELLS, limits.likely if many_rows else limits.fallback))
    if in_memory and low_rank and one_matrix and d > limits.few_axes:
        plan.append((Method.SEMIDEFINITE, limits.likeliest if means and wide else limits.likely))
    elif in_memory and low_rank and wide:
        plan.append((Method.SEMIDEFINITE_IN_FOLDS, limits.likeliest))
    if many_rows and has_axes and not (means and wide and objective.all_rows_in_k):
        plan.append((Method.PRICES_ON_CELL_MEANS, limits.likely if in_memory else 1.0))
    if in_memory and wide:
        plan.append((Method.CENTERS_ON_ROWS, limits.likely if has_axes else 1.0))
    if in_memory and has_axes:
        plan.append((Method.PRICES_IN_BOXES, 1.0))
    if in_memory and low_rank and means and d <= limits.few_axes and n <= limits.rows_for_cuts:
        plan.append((Method.SEMIDEFINITE, 1.0))
    return plan


def _at_sites(problem: Problem, space: Finite, of_cells: bool, limits: MethodLimits) -> list[Step]:
    pairs, metric, in_memory = space.n_sites * len(problem.rows), space.metric, fits_in_memory(problem, limits)
    one_pass_fits = in_memory and pairs <= limits.most_pairs
    if of_cells:
        return [(Method.PRICES_AT_SITES if pairs <= limits.many_pairs else Method.CENTERS_ON_ROWS, 1.0)]
    if in_memory and pairs <= limits.many_pairs:
        return [(Method.PRICES_AT_SITES, 1.0)]
    plan: list[Step] = []
    few_sites = space.n_sites * limits.cells_at_sites <= limits.many_pairs and not space.on_rows
    if not few_sites and isinstance(metric, Named) and metric.name in _AT_LEAST_EUCLIDEAN and not metric.options:
        if not one_pass_fits or (metric.name != "cityblock" and space.sites.shape[1] <= limits.few_axes):
            return [(Method.CENTERS_ANYWHERE, 1.0)]
        plan.append((Method.CENTERS_ANYWHERE, limits.fallback))
    elif measurable(space):
        plan.append((Method.PRICES_ON_CELLS, limits.fallback if one_pass_fits else 1.0))
    return [*plan, (Method.PRICES_AT_SITES, 1.0)] if in_memory else plan
