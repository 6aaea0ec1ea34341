"""A saved model, with what the command line keeps beside it in the file's metadata."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from equiclust.cli.rules import Rule
from equiclust.cli.tables import Recipe
from equiclust.estimators.base import FairClusterer
from equiclust.estimators.storage import load


@dataclass(frozen=True, eq=False)
class SavedModel:
    """A fitted model for `assign`.

    Attributes:
        recipe: how a table is prepared for it.
        names: the clusters' names, unless they go by their numbers.
        left_out_share: the fraction of any batch that may be left out, if that was given as a percentage.
    """

    model: FairClusterer
    recipe: Recipe
    names: Sequence[str] | None = None
    left_out_share: float | None = None

    @classmethod
    def of(
        cls, model: FairClusterer, recipe: Recipe, names: Sequence[Any] | None, rules: Sequence[Rule]
    ) -> "SavedModel":
        share = next((rule.percentage for rule in rules if rule.kind.weight), None)
        return cls(model, recipe, None if names is None else list(map(str, names)), share)

    def save(self, path: str) -> None:
        metadata = {"recipe": self.recipe.to_dict(), "names": self.names, "left_out_share": self.left_out_share}
        self.model.save(path, metadata={key: value for key, value in metadata.items() if value is not None})

    @classmethod
    def load(cls, path: str) -> "SavedModel":
        model = load(path)
        metadata = model.metadata_ or {}
        if not isinstance(model, FairClusterer) or "recipe" not in metadata:
            raise ValueError(f"{path} is not a model with its columns and scaling. Write one with fit --save-model.")
        names, share = metadata.get("names"), metadata.get("left_out_share")
        listed = isinstance(names, list) and len(names) == len(model.assignment_.counts)
        if not (names is None or listed) or not (share is None or (isinstance(share, int | float) and 0 <= share <= 1)):
            raise ValueError(f"The settings that were saved in {path} are damaged. Fit and save the model again.")
        return cls(model, Recipe.from_dict(metadata["recipe"]), names and list(map(str, names)), share)
