"""What preparing a table learned, in a form that can be saved as JSON and applied to another table."""

import math
from dataclasses import asdict, dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from .table import TableError

if TYPE_CHECKING:
    from equiclust.report.units import FeatureUnits

_VERSION = 1
SCALES = ("standard", "minmax", "none")
MISSING_POLICIES = ("stop", "drop", "group")


@dataclass(frozen=True)
class Feature:
    """A column of numbers, used as (value - offset) / unit, or of `categories`, used as one 0/1 column for each."""

    column: str
    offset: float = 0.0
    unit: float = 1.0
    categories: tuple[str, ...] | None = None

    @property
    def names(self) -> list[str]:
        """The names of the matrix columns that it becomes."""
        return [self.column] if self.categories is None else [f"{self.column}={name}" for name in self.categories]


@dataclass(frozen=True)
class Protected:
    """A protected column, with the spelling of each of its groups, and the `edges` of its bands if it has any."""

    column: str
    groups: tuple[str, ...] = ()
    edges: tuple[float, ...] = ()


@dataclass(frozen=True)
class Recipe:
    """How a table's columns become features, groups and weights."""

    features: tuple[Feature, ...]
    protected: tuple[Protected, ...]
    weight: str | None
    scale: str
    coordinates: bool
    """Whether the features are latitude and longitude, in radians."""
    missing: str
    limit_groups: bool
    colours: tuple[str, ...] = ()
    """The protected columns of a chromatic rule. A blank there is not a missing value: the row is in no group."""

    @property
    def feature_names(self) -> list[str]:
        """A name for each column of the feature matrix: `age`, `job=nurse`."""
        return [name for feature in self.features for name in feature.names]

    @property
    def columns(self) -> list[str]:
        """The table's columns that it reads."""
        groups = [each.column for each in self.protected]
        return [each.column for each in self.features] + groups + [*filter(None, [self.weight])]

    def features_only(self) -> "Recipe":
        """The recipe for rows that have no groups or weights, such as candidate sites."""
        return replace(self, protected=(), weight=None)

    def units(self) -> "FeatureUnits":
        """The way back from prepared rows to the data's own units."""
        from equiclust.report.units import FeatureUnits

        each_column = [feature for feature in self.features for _ in feature.names]
        return FeatureUnits(
            self.feature_names,
            [feature.column for feature in self.features],
            np.array([feature.offset for feature in each_column]),
            np.array([feature.unit for feature in each_column]),
            np.array([feature.categories is not None for feature in each_column], bool),
            self.scale,
            self.coordinates,
        )

    def to_dict(self) -> dict[str, Any]:
        """Plain values for `json.dumps`, with the format's version."""
        saved = {"version": _VERSION, **asdict(self)}
        if not self.colours:
            del saved["colours"]  # Earlier releases can then still read it.
        return saved

    @classmethod
    def from_dict(cls, saved: Any) -> "Recipe":
        """The recipe that `to_dict` described."""
        try:
            fields = dict(saved)
            version = fields.pop("version")
            if version == _VERSION:
                fields["features"] = tuple(map(_feature, fields["features"]))
                fields["protected"] = tuple(map(_protected, fields["protected"]))
                fields["colours"] = tuple(map(str, fields.get("colours", ())))
                recipe = cls(**fields)
                if recipe.scale not in SCALES or recipe.missing not in MISSING_POLICIES:
                    raise ValueError("unknown scale or missing policy")
                return recipe
        except (KeyError, TypeError, ValueError) as error:
            raise TableError(f"The saved preparation is damaged ({error!r}). Fit and save the model again.") from error
        raise TableError(f"The saved preparation has version {version!r}, not {_VERSION}. Upgrade equiclust to use it.")


def _feature(saved: dict[str, Any]) -> Feature:
    offset, unit, categories = float(saved["offset"]), float(saved["unit"]), saved["categories"]
    if not (math.isfinite(offset) and 0 < unit < math.inf):
        raise ValueError("scaling out of range")
    return Feature(str(saved["column"]), offset, unit, None if categories is None else tuple(map(str, categories)))


def _protected(saved: dict[str, Any]) -> Protected:
    return Protected(str(saved["column"]), tuple(map(str, saved["groups"])), tuple(map(float, saved["edges"])))
