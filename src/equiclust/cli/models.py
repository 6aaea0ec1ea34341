"""A saved model, with the recipe that prepares a table for it."""

from equiclust.cli.tables import Recipe
from equiclust.estimators.base import FairClusterer
from equiclust.estimators.storage import load


def save_model(model: FairClusterer, recipe: Recipe, path: str) -> None:
    model.save(path, metadata={"recipe": recipe.to_dict()})


def load_model(path: str) -> tuple[FairClusterer, Recipe]:
    model = load(path)
    metadata = model.metadata_ or {}
    if not isinstance(model, FairClusterer) or "recipe" not in metadata:
        raise ValueError(f"{path} is not a model with its columns and scaling. Write one with fit --save-model.")
    return model, Recipe.from_dict(metadata["recipe"])
