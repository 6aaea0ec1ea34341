"""Which estimator the flags ask for."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from equiclust.cli.flag_values import number
from equiclust.cli.rules import Rule
from equiclust.constraints.base import Constraint
from equiclust.estimators.base import FairClusterer
from equiclust.estimators.euclidean import FairKMeans, FairKMedian
from equiclust.estimators.medoids import FairKMedoids
from equiclust.report.units import CostMeasure


@dataclass(frozen=True, kw_only=True)
class Method:
    """The flags of the same names. `candidates` and `distances` are the names of files."""

    allow_empty: bool = False
    objective: str | None = None
    medoids: bool = False
    metric: str | None = None
    candidates: str | None = None
    distances: str | None = None
    fixed: str | None = None
    seed: int = 0
    effort: float = 1.0
    n_init: int | None = None
    coreset_size: int | None = None
    algorithm: str = "auto"
    epsilon: float = 0.1
    time_limit: float | None = None
    threads: int | None = None

    def __post_init__(self) -> None:
        if self.objective not in (None, "means", "median", "center"):
            raise ValueError(f"--objective takes means, median or center, not {self.objective!r}.")
        if self.algorithm not in ("auto", "guaranteed"):
            raise ValueError(f"--algorithm takes auto or guaranteed, not {self.algorithm!r}.")
        if self.time_limit is not None and not 0 < self.time_limit < math.inf:
            raise ValueError(f"--time-limit takes a positive number of seconds, not {self.time_limit:g}.")
        if self.metric is not None and self.distances is not None:
            raise ValueError("--distances takes the place of --metric. Give one of them.")
        if self.metric == "precomputed":
            raise ValueError("Give a matrix of distances with --distances FILE, and no --metric.")

    @property
    def files(self) -> list[str | None]:
        """What may be the names of files that the run reads."""
        return [self.distances, self.candidates, self.fixed]

    def picks_sites(self, coordinates: bool) -> bool:
        """Whether the centres are picked among rows or candidates."""
        flags = (self.medoids, self.metric, self.candidates, self.distances, self.objective == "center")
        return coordinates or any(flags)

    def for_rules(self, rules: Sequence[Rule]) -> "Method":
        """Quotas among the centres imply that the centres are picked."""
        return replace(self, medoids=self.medoids or any(rule.kind.site_keys for rule in rules))

    def cost_unit(self, coordinates: bool) -> float:
        """One unit of the engine's cost, in the units that users see."""
        return CostMeasure.of(self.estimator(1, [], coordinates=coordinates)).shown(1)

    def estimator(
        self, k: Any, constraints: list[Constraint], *, coordinates: bool = False, fixed: Any = None
    ) -> FairClusterer:
        """An unfitted model. `coordinates` says that the features are latitude and longitude."""
        common: dict[str, Any] = {
            "constraints": constraints,
            "allow_empty": self.allow_empty,
            "n_init": self.n_init or "auto",
            "coreset_size": self.coreset_size,
            "time_limit": self.time_limit,
            "algorithm": self.algorithm,
            "epsilon": self.epsilon,
            "effort": self.effort,
            "fixed_centers": fixed,
            "n_jobs": self.threads,
            "random_state": self.seed,
        }
        if not self.picks_sites(coordinates):
            return (FairKMedian if self.objective == "median" else FairKMeans)(k, **common)
        implied = "haversine" if coordinates else "precomputed" if self.distances else "euclidean"
        metric, _, power = (self.metric or implied).lower().partition(":")
        if coordinates != (metric == "haversine"):
            raise ValueError("Distances on the Earth come from --coordinates LAT,LON alone, with no --metric.")
        if power and (metric != "minkowski" or number(power, "--metric") <= 0):
            raise ValueError(f"Only minkowski takes a power, above 0, as in minkowski:3. --metric has {self.metric!r}.")
        parameters = {"p": number(power, "--metric")} if power else None
        return FairKMedoids(k, metric=metric, metric_params=parameters, objective=self.objective or "median", **common)
