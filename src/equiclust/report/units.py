"""What the engine's numbers stand for: the units of features, and of costs."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from equiclust.estimators.base import FairClusterer
from equiclust.estimators.euclidean import FairKMedian
from equiclust.estimators.medoids import FairKMedoids

EARTH_RADIUS_KM = 6371.0088


@dataclass(frozen=True, eq=False)
class FeatureUnits:
    """How the columns of a feature matrix stand to the data: each is (value − offset) ÷ unit.

    Attributes:
        names: of the matrix's columns, and `columns` of the table's that they came from.
        one_hot: for each of the former, whether it marks a category.
        scale: "standard", "minmax" or "none".
        coordinates: whether they are latitude and longitude, in radians.
        planar: whether they are the x and y of a map.
    """

    names: list[str]
    columns: list[str]
    offsets: np.ndarray
    units: np.ndarray
    one_hot: np.ndarray
    scale: str = "none"
    coordinates: bool = False
    planar: bool = False

    @classmethod
    def unscaled(cls, names: list[str], *, coordinates: bool = False) -> "FeatureUnits":
        count, unit = len(names), 180 / np.pi if coordinates else 1.0
        return cls(names, names, np.zeros(count), np.full(count, unit), np.zeros(count, bool), "none", coordinates)

    def restored(self, points: ArrayLike) -> np.ndarray:
        """Rows or centres in the data's own units. A category's column then holds its share."""
        return np.asarray(points, dtype=np.float64) * self.units + self.offsets


@dataclass(frozen=True)
class CostMeasure:
    """What a model's cost adds up. `metric` is None when centres may lie anywhere in Euclidean space."""

    objective: str
    metric: str | None = None

    @classmethod
    def of(cls, model: FairClusterer) -> "CostMeasure":
        if isinstance(model, FairKMedoids):
            return cls("median" if model.objective == "center" else model.objective, str(model.metric))
        return cls("median" if isinstance(model, FairKMedian) else "means")

    @property
    def name(self) -> str:
        return "k-medoids" if self.metric else f"k-{self.objective}"

    @property
    def unit(self) -> str | None:
        return None if self.metric != "haversine" else "km" if self.objective == "median" else "km²"

    @property
    def power(self) -> int:
        return 2 if self.objective == "means" else 1

    def distances(self, costs: np.ndarray) -> np.ndarray:
        """The distances that the engine's costs stand for: in kilometres on the Earth."""
        return costs ** (1 / self.power) * (EARTH_RADIUS_KM if self.unit else 1)

    def shown(self, cost: float) -> float:
        """A cost of the engine's in `unit`."""
        return float(cost) * (EARTH_RADIUS_KM**self.power if self.unit else 1)


def plane_of(places: np.ndarray, degrees: bool) -> np.ndarray:
    """Places as a map's x and y. Latitudes and longitudes change places, and do not part at the date line."""
    if not degrees:
        return places
    north, east = places.T
    # The map is cut at the widest gap between longitudes.
    ordered = np.sort(east % 360)
    west = ordered[(np.argmax(np.diff(ordered, append=ordered[0] + 360)) + 1) % len(ordered)]
    return np.column_stack([(east % 360 - west) % 360 + (west + 180) % 360 - 180, north])
