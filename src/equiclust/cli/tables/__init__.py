"""Users' files in and out. Private: the command line is its only caller.

A run reads, checks its output, prepares, clusters and writes::

    table = read_table("people.csv", ReadOptions())
    check_output("out.csv", table)
    data = prepare(table, PrepareOptions(features=["age", "income"], protect=["sex"]))
    labels = model.fit_predict(data.features, sensitive_features=data.groups, sample_weight=data.weights)
    write_labelled("out.csv", table, labels, data.kept)

Nothing here prints. What the user should hear is in `table.notices` and `data.notices`, and whatever the user can put
right raises `TableError`, whose message names the flag that does it.
"""

from .distances import Distances, read_distances
from .preparing import Prepared, PrepareOptions, apply_recipe, prepare
from .reading import read_table
from .recipe import Recipe
from .table import ReadOptions, Table, TableError
from .writing import check_output, check_path, write_frame, write_labelled

__all__ = [
    "Distances",
    "PrepareOptions",
    "Prepared",
    "ReadOptions",
    "Recipe",
    "Table",
    "TableError",
    "apply_recipe",
    "check_output",
    "check_path",
    "prepare",
    "read_distances",
    "read_table",
    "write_frame",
    "write_labelled",
]
