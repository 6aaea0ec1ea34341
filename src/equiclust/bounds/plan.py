"""Which methods of proof suit a problem, in which order, and with what part of the time."""

from dataclasses import dataclass
from enum import Enum, auto

from equiclust._parameters import Parameters, fraction
from equiclust.bounds.lagrangian.pricing import N_AXES
from equiclust.bounds.lagrangian.relaxation import TABLE_COSTS
from equiclust.bounds.objective import Objective
from equiclust.bounds.semidefinite import admm, spectral
from equiclust.coresets.distortion import measurable
from equiclust.geometry.finite import Finite
from equiclust.geometry.metrics import Named
from equiclust.model.problem import Problem

# No straight line is longer than these distances.
_AT_LEAST_EUCLIDEAN = ("euclidean", "cityblock", "haversine")


@dataclass(frozen=True)
class MethodLimits(Parameters):
    """The sizes at which each method stops paying within the default half a minute, and the methods' parts of it."""

    few_axes: int = 6  # Boxes grow exponentially with the axes. Up to so many, they prove the most.
    most_axes: int = N_AXES  # With more, boxes are used only on `few_axes` principal axes.
    many_rows: int = 2**17  # With more, boxes are too slow to halve to the end, and the rows are summarised first.
    cells: int = 2**15  # The size of that summary.
    cells_at_sites: int = 2**12  # The same at sites, where every cell meets every site.
    many_pairs: int = 2**28  # A pass over so many pairs of a row and a site takes seconds,
    most_pairs: int = 2**32  # and over so many a minute.
    held_values: int = 8 * TABLE_COSTS  # A relaxation holds the rows' values,
    held_centers: int = 8  # and their costs at so many centres for each cluster.
    rows_for_cuts: int = 512  # Up to so many rows, cutting planes have time to beat the boxes on few axes too.
    likeliest: float = fraction(0.9)  # The part of the time left for the method that is likeliest to prove the most,
    likely: float = fraction(0.5)  # for one that might,
    fallback: float = fraction(0.15)  # and for one that only stands in if those fail.


LIMITS = MethodLimits()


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


def fits_in_memory(problem: Problem) -> bool:
    """Whether the Lagrangian relaxation of all rows does."""
    per_row = max(LIMITS.held_centers * problem.request.n_clusters, problem.rows.width)
    return len(problem.rows) * per_row <= LIMITS.held_values


def has_many_rows(problem: Problem) -> bool:
    return len(problem.rows) > LIMITS.many_rows or not fits_in_memory(problem)


def plan_of(problem: Problem, objective: Objective, n_features: int, of_cells: bool) -> list[Step]:
    """With `of_cells`, the rows stand for cells, whose weight may be divided. Only prices allow for that."""
    space = problem.space
    plan = (
        _at_sites(problem, space, of_cells)
        if isinstance(space, Finite)
        else _anywhere(problem, objective, n_features, of_cells)
    )
    excluded = set()
    if of_cells or not objective.all_rows_in_k:
        # These rest on every row being whole and in one of k clusters.
        excluded |= {Method.SPECTRAL, Method.SEMIDEFINITE, Method.SEMIDEFINITE_IN_FOLDS, Method.SEMIDEFINITE_ON_CELLS}
    if objective.outside is not None and objective.factors is not None:
        # A cell has one weight, and cannot also keep the one that limits what is left out.
        excluded |= {Method.PRICES_ON_CELLS, Method.PRICES_ON_CELL_MEANS}
    return [step for step in plan if step[0] not in excluded]


def _anywhere(problem: Problem, objective: Objective, d: int, of_cells: bool) -> list[Step]:
    n, means, held = len(problem.rows), problem.space.power == 2, fits_in_memory(problem)
    wide, has_axes = d > LIMITS.most_axes, d <= spectral.MOST_FEATURES
    low_rank, one_matrix = problem.request.n_clusters <= admm.ADMM.most_clusters, n <= admm.ADMM.most_rows
    many_rows = has_many_rows(problem) and not of_cells
    plan: list[Step] = []
    if means and has_axes:
        plan.append((Method.SPECTRAL, 1.0))
        if low_rank and (many_rows or (d > LIMITS.few_axes and not one_matrix)):
            plan.append((Method.SEMIDEFINITE_ON_CELLS, LIMITS.likely if many_rows else LIMITS.fallback))
    if held and low_rank and one_matrix and d > LIMITS.few_axes:
        plan.append((Method.SEMIDEFINITE, LIMITS.likeliest if means and wide else LIMITS.likely))
    elif held and low_rank and wide:
        plan.append((Method.SEMIDEFINITE_IN_FOLDS, LIMITS.likeliest))
    if many_rows and has_axes and not (means and wide and objective.all_rows_in_k):
        plan.append((Method.PRICES_ON_CELL_MEANS, LIMITS.likely if held else 1.0))
    if held and wide:
        plan.append((Method.CENTERS_ON_ROWS, LIMITS.likely if has_axes else 1.0))
    if held and has_axes:
        plan.append((Method.PRICES_IN_BOXES, 1.0))
    if held and low_rank and means and d <= LIMITS.few_axes and n <= LIMITS.rows_for_cuts:
        plan.append((Method.SEMIDEFINITE, 1.0))
    return plan


def _at_sites(problem: Problem, space: Finite, of_cells: bool) -> list[Step]:
    pairs, metric, held = space.n_sites * len(problem.rows), space.metric, fits_in_memory(problem)
    passable = held and pairs <= LIMITS.most_pairs
    if of_cells:
        return [(Method.PRICES_AT_SITES if pairs <= LIMITS.many_pairs else Method.CENTERS_ON_ROWS, 1.0)]
    if held and pairs <= LIMITS.many_pairs:
        return [(Method.PRICES_AT_SITES, 1.0)]
    plan: list[Step] = []
    few_sites = space.n_sites * LIMITS.cells_at_sites <= LIMITS.many_pairs and not space.on_rows
    if not few_sites and isinstance(metric, Named) and metric.name in _AT_LEAST_EUCLIDEAN and not metric.options:
        if not passable or (metric.name != "cityblock" and space.sites.shape[1] <= LIMITS.few_axes):
            return [(Method.CENTERS_ANYWHERE, 1.0)]
        plan.append((Method.CENTERS_ANYWHERE, LIMITS.fallback))
    elif measurable(space):
        plan.append((Method.PRICES_ON_CELLS, LIMITS.fallback if passable else 1.0))
    return [*plan, (Method.PRICES_AT_SITES, 1.0)] if held else plan
