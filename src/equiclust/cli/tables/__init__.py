"""Users' files in and out. Private: the command line is its only caller.

Every table takes one path, whatever its size. A table in memory is a table of one chunk.

1. A `TableSource` gives the chunks: `reading` parses a whole file, and `cutting` cuts a large one.
2. `surveying` reads each chunk once. `choosing` picks the columns, `columns` checks their values, and `learning` merges
   the chunks' sums into a `Recipe`.
3. `storing` applies the recipe (see `preparing`), and keeps the result in memory or in scratch files.
4. `cli.labelling` reads each chunk again and adds the clusters, and `writing` writes it out.

Nothing here prints. What the user should hear is in the `notices` of a table and a survey, and whatever the user can
put right raises `TableError`, whose message names the flag that does it.
"""

from .choosing import PrepareOptions
from .columns import Extras
from .distances import Distances, read_distances
from .preparing import Prepared, prepare
from .recipe import Recipe
from .source import TableSource
from .table import ReadOptions, Table, TableError
from .writing import check_output, check_path, check_plain_output, write_frame

__all__ = [
    "Distances",
    "Extras",
    "PrepareOptions",
    "Prepared",
    "ReadOptions",
    "Recipe",
    "Table",
    "TableError",
    "TableSource",
    "check_output",
    "check_path",
    "check_plain_output",
    "prepare",
    "read_distances",
    "write_frame",
]
