"""All that the constraints see of the rows: their classes, weights and attributes, wherever these lie."""

import operator
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from equiclust._row_names import row_name
from equiclust._run import Run
from equiclust.constraints.attributes import Attributes
from equiclust.constraints.base import Constraint
from equiclust.constraints.chunked import groups_beside, in_memory, weights_beside
from equiclust.constraints.exact import exact_sums, written_sums
from equiclust.constraints.groups import ClassTable, Groups, renumber
from equiclust.constraints.limits import Census
from equiclust.constraints.loads import numbers_beside, survey
from equiclust.constraints.weights import Weights, read_weights
from equiclust.data.chunks import Chunks
from equiclust.data.in_memory import ArrayChunks


@dataclass(frozen=True, eq=False)
class Population:
    """Each row's class, weight and loads, in chunks that are all cut alike, and the census of their totals.

    Attributes:
        weights: in multiples of `census.unit`, or None if each row weighs one.
        columns: the values of each of `census.loads`.
    """

    census: Census
    classes: Chunks
    weights: Chunks | None = None
    columns: tuple[Chunks, ...] = ()

    @classmethod
    def read(
        cls, rows: Chunks | int, sensitive_features: Any, sample_weight: Any, run: Run, divisible: bool = False
    ) -> "Population":
        """The groups and weights of rows that lie in chunks, or of so many rows in memory."""
        if isinstance(rows, Chunks):
            found = groups_beside(rows, sensitive_features, run)
            return cls._counted(found.table, found.classes, *weights_beside(rows, sample_weight, run), run)
        groups = Groups._read(in_memory(sensitive_features), rows)
        weights = read_weights(in_memory(sample_weight), rows, divisible=divisible)
        values = None if weights.values is None else ArrayChunks(weights.values)
        return cls._counted(groups._table, ArrayChunks(groups.classes), values, weights, run)

    @classmethod
    def _counted(
        cls, table: ClassTable, classes: Chunks, values: Chunks | None, weights: Weights, run: Run
    ) -> "Population":
        uncounted = Census(table, np.zeros(0), np.zeros(0), weights.unit, weights.whole)
        units, rows = cls(uncounted, classes, values).count(None, 1, run)
        return cls(replace(uncounted, units=units[:, 0], rows=rows[:, 0]), classes, values)

    def with_loads(self, constraints: Sequence[Constraint], attributes: Attributes, run: Run) -> "Population":
        """The population with the columns that the constraints add up."""
        askers = {load: constraint for constraint in reversed(constraints) for load in constraint._loads()}
        census, loads, columns = self.census, [], []
        for load, asker in reversed(askers.items()):
            values = numbers_beside(self.classes, load, attributes.column(load.column, asker), run)
            weight = census.units.sum()
            if load.missing == "skipped":
                present = self.classes.alike(values.derive(lambda _, own: (1.0 - np.isnan(own), None), run)[0])
                presence = survey(load.presence, present, self.weights, weight, census.unit, run)
                if not presence.total:
                    raise ValueError(f"Column {load.column!r} of attributes has no value, so {asker!r} has no mean.")
                if not presence.least:
                    columns.append(present)
                    loads.append(presence)
                    weight = presence.total / census.unit
            columns.append(values)
            loads.append(survey(load, values, self.weights, weight, census.unit, run))
        return replace(self, census=replace(census, loads=tuple(loads)), columns=tuple(columns)) if loads else self

    def fetched(self) -> "Population":
        """The population with all its chunks in memory."""
        weights = None if self.weights is None else ArrayChunks(self.weights[:])
        columns = tuple(ArrayChunks(column[:]) for column in self.columns)
        return Population(self.census, ArrayChunks(self.classes[:].astype(np.int32)), weights, columns)

    def split_by_weight(self, run: Run) -> "Population":
        """The population with a class for each weight too, so that a limit on rows is linear in their weight."""
        if self.weights is None:
            return self
        if not isinstance(self.weights, ArrayChunks):
            raise ValueError(
                "Chromatic with unequal weights needs the rows in memory. Load them, or leave out the weights."
            )
        weights, census = self.weights.array, self.census
        if not weights.all():
            raise ValueError(
                f"{row_name(int(weights.argmin()), capital=True)} has weight 0, and Chromatic counts every row. "
                "Drop such rows, or give them a small positive weight."
            )
        distinct, codes = np.unique(weights, return_inverse=True)
        pairs, classes = renumber(self.classes[:].astype(np.int64) * len(distinct) + codes)
        table = ClassTable(census.table.names, census.table.codes[pairs // len(distinct)])
        return self._counted(table, ArrayChunks(classes), self.weights, Weights(None, census.unit, census.whole), run)

    def count(self, labels: Any, n_clusters: int, run: Run) -> tuple[np.ndarray, np.ndarray]:
        """The exact tables that an audit judges, from the labels alone. With no labels, all rows are in cluster 0.

        A row with the label -1 is not counted.

        Returns:
            (classes + loads) × clusters: each class's weight in units, and then each load's sum.
            Classes × clusters: the numbers of rows.
        """
        census, labelled, weighted = self.census, labels is not None, self.weights is not None
        # One more column collects the rows that are left out.
        width = n_clusters + 1
        n_cells = census.table.n_classes * width

        def of_chunk(_: int, classes: np.ndarray, *others: np.ndarray) -> np.ndarray:
            beside = iter(others)
            own = next(beside).astype(np.int64) if labelled else np.zeros(len(classes), np.int64)
            own[own < 0] = n_clusters
            weights = next(beside) if weighted else None
            cells = classes.astype(np.int64) * width + own
            rows = np.bincount(cells, minlength=n_cells)
            tables = [rows, rows if weights is None else exact_sums(cells, weights, n_cells)]
            for each, values in zip(census.loads, beside, strict=True):
                known = np.nan_to_num(values) if each.load.missing == "skipped" else values
                sums = written_sums(own, known, weights if each.load.weighted else None, width)
                tables.append(census.weigh(sums) if each.load.weighted else sums)
            return np.concatenate(tables)

        beside = [self.classes.alike(labels) if labelled else None, self.weights, *self.columns]
        table = self.classes.reduce(of_chunk, operator.add, run, *(each for each in beside if each is not None))
        rows, units = table[:n_cells].astype(np.int64), table[n_cells:].astype(object)
        return units.reshape(-1, width)[:, :-1].copy(), rows.reshape(-1, width)[:, :-1].copy()
