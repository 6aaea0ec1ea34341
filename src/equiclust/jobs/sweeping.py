"""The job of `sweep`: the cost of several settings, with centres found on one coreset."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

from equiclust._errors import InfeasibleError, TimeLimitError
from equiclust.cli.tables import Recipe
from equiclust.constraints.base import Constraint
from equiclust.coresets.api import build_coreset
from equiclust.jobs.fitting import Stage
from equiclust.jobs.loading import Data
from equiclust.jobs.method import Measure, Method
from equiclust.jobs.outcome import price
from equiclust.jobs.rules import Rule, bind, check_classes
from equiclust.jobs.written_rules import number

MAX_TRIALS = 1_000
_TOLERANCES = (0.01, 0.02, 0.05, 0.1, 0.2, 0.4)


@dataclass(frozen=True)
class Grid:
    """The settings to try, in rising order. The tolerance None adds nothing to the other constraints."""

    ks: Sequence[int]
    tolerances: Sequence[float | None]

    @classmethod
    def read(cls, clusters: str, tolerances: str | None) -> "Grid":
        ks: set[int] = set()
        for part in clusters.split(","):
            found = re.fullmatch(r"\s*([0-9]+)\s*(?:-\s*([0-9]+)\s*)?", part)
            if not found or not 1 <= int(found[1]) <= int(found[2] or found[1]):
                raise ValueError(f"-k takes whole numbers from 1 up, as in 5, or 2,4,8, or 2-10, and not {part!r}.")
            ks.update(range(int(found[1]), int(found[2] or found[1]) + 1)[: MAX_TRIALS + 1])
        tried: Sequence[float | None] = _TOLERANCES if len(ks) == 1 else [None]
        if tolerances is not None:
            tried = sorted({float(number(part, "--tolerance")) for part in tolerances.split(",")})
        if len(ks) * len(tried) > MAX_TRIALS:
            raise ValueError(f"A sweep tries at most {MAX_TRIALS:,} settings. Give fewer values of k or --tolerance.")
        return cls(sorted(ks), tried)


@dataclass(frozen=True)
class Trial:
    """One setting. Its cost is that of a clustering of all rows with no violation; if there is none, see `refusal`."""

    k: int
    tolerance: float | None
    cost: float | None = None
    unconstrained_cost: float | None = None
    price_of_fairness: float | None = None
    refusal: str | None = None


@dataclass(frozen=True)
class Sweep:
    """`coreset_rows` is None if the table was small enough to be searched whole."""

    measure: Measure
    recipe: Recipe
    coreset_rows: int | None
    trials: list[Trial]
    timed_out: bool


def sweep_data(data: Data, grid: Grid, rules: Sequence[Rule], method: Method, stage: Stage) -> Sweep:
    if data.groups is None and grid.tolerances != [None]:
        raise ValueError("Tolerances need groups. Name their columns with --protect, or give several values of -k.")
    if grid.ks[-1] > len(data.points):
        raise InfeasibleError(f"k = {grid.ks[-1]:,} is more than the number of rows. Use k ≤ {len(data.points):,}.")
    constraints = {
        tolerance: bind(
            [*([] if tolerance is None else [Rule("proportional", {"tolerance": tolerance})]), *rules], data.group_names
        )
        for tolerance in grid.tolerances
    }
    check_classes(data.groups, constraints[grid.tolerances[0]])
    coordinates = data.prepared.recipe.coordinates
    largest = method.estimator(grid.ks[-1], [], coordinates=coordinates)
    measure, timed_out = Measure.of(largest), False
    rows: dict[str, Any] = {"sensitive_features": data.groups, "sample_weight": data.prepared.weights}
    stage("Building the coreset")
    coreset = None if data.matrix is not None else _coreset(data, largest, rows)

    def cost(k: int, wanted: list[Constraint]) -> float:
        model = method.estimator(k, wanted, coordinates=coordinates)
        with data.naming_rows():
            if coreset is not None:
                # A refusal should count the table's rows, so it is left to the fit on all of them.
                with suppress(InfeasibleError):
                    return measure.shown(model.fit(coreset, **data.candidates).assign(data.points, **rows).cost)
            return measure.shown(model.fit(data.points, **data.arguments).inertia_)

    trials = []
    for k in grid.ks:
        # A clustering that meets one tolerance meets every looser one, so the least cost so far still stands.
        best, own = None, []
        for tolerance, wanted in constraints.items():
            stage(f"k = {k}" + ("" if tolerance is None else f", tolerance {tolerance:g}"))
            try:
                best = min(cost(k, wanted), float("inf") if best is None else best)
            except (InfeasibleError, TimeLimitError) as error:
                timed_out |= isinstance(error, TimeLimitError)
                if best is None:
                    own.append(Trial(k, tolerance, refusal=str(error)))
                    continue
            own.append(Trial(k, tolerance, best))
        if best is not None:
            stage(f"k = {k}, unconstrained")
            free = min(cost(k, []), best) if any(constraints.values()) else best
            own = [
                replace(
                    trial,
                    unconstrained_cost=free,
                    price_of_fairness=None if trial.cost is None else price(trial.cost, free),
                )
                for trial in own
            ]
        trials += own
    return Sweep(measure, data.prepared.recipe, None if coreset is None else len(coreset), trials, timed_out)


def _coreset(data: Data, model: Any, rows: dict[str, Any]) -> Any:
    """One that serves the model and all with fewer clusters, or None if it would hold every row."""
    measure = Measure.of(model)
    coreset = build_coreset(
        data.points,
        model.n_clusters,
        size=model.coreset_size,
        objective=measure.objective,
        metric=measure.metric or "euclidean",
        metric_params=getattr(model, "metric_params", None),
        random_state=model.random_state,
        n_jobs=model.n_jobs,
        **rows,
    )
    return coreset if len(coreset) < len(data.points) else None
