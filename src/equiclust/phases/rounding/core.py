"""The core problem: the rows near a tie at given prices, which are all that a whole-number solver has to decide.

Rows with the same options are bundled, so that a million identical rows are one item. Rows beyond memory are not
collected: the pass that writes their labels finds the same items again, and divides their rows as the flows say.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from equiclust.constraints.rules import Rules
from equiclust.data.rows import ArrayRows, Block
from equiclust.phases.dual.costs import CostTable
from equiclust.phases.exact.core_items import CoreItems
from equiclust.phases.rounding.ties import BlockCore, TieThresholds, ties_in

# The multipliers of the SplitMix64 hash.
_MIX = np.array([0xBF58476D1CE4E5B9, 0x94D049BB133111EB], np.uint64)


class Core:
    """The items of a table of costs.

    Args:
        divisible: each unit of a row's weight goes its own way.
        optional: give up with `OutOfTime` once the run is overdue.
    """

    def __init__(
        self, table: CostTable, thresholds: TieThresholds, divisible: bool = False, optional: bool = True
    ) -> None:
        self._table, self._thresholds, self.divisible = table, thresholds, divisible
        # For rows in memory, a label for each is cheaper to keep than to find again.
        self._kept: dict[int, BlockCore] = {}
        keep = isinstance(table.rows, ArrayRows)

        def of_block(block: Block) -> tuple[int, CoreItems]:
            found = self._of_block(block, optional)
            if keep:
                self._kept[block.start] = found
            return block.start, found.items

        starts, parts = zip(*table.rows.map(of_block, table.run), strict=True)
        self.items = CoreItems.joined(list(parts))
        ends = np.cumsum([part.n_options for part in parts]).tolist()
        self._options = dict(zip(starts, map(slice, [0, *ends], ends), strict=False))
        # This pass has found the least priced cost, which saves a pass for the bound.
        priced = self.items.cost_with(self.items.unmoved()) + float((self.items.counts * thresholds.prices).sum())
        table.least_at[thresholds.prices.tobytes()] = priced

    def _of_block(self, block: Block, optional: bool = False) -> BlockCore:
        if block.start in self._kept:
            return self._kept[block.start]
        choice = np.empty(len(block), np.min_scalar_type(len(self._table.centers)))
        parts, rows = [], []
        for costs in self._table.screened(block, self._thresholds.prices, self._thresholds.width):
            if optional:
                self._table.run.check()
            found = ties_in(costs, self._thresholds)
            choice[costs.rows] = found.choice
            parts.append(found.items)
            rows.append(costs.rows[found.rows])
        found = BlockCore(CoreItems.joined(parts), choice, np.concatenate(rows))
        return _divided(found) if self.divisible else _bundled(found)

    def labels(self, flows: np.ndarray, names: np.ndarray) -> Any:
        """Every row's label under the given flows. Centre j has the label `names[j]`."""

        def of_block(block: Block) -> tuple[np.ndarray, None]:
            found = self._of_block(block)
            labels = names.astype(np.int32)[found.choice]
            copies = flows[self._options[block.start]].astype(np.int64)
            labels[found.rows] = np.repeat(names[found.items.center], copies)
            return labels, None

        return self._table.rows.label(of_block, self._table.run)[0]

    def divided(self, flows: np.ndarray, names: np.ndarray, n_clusters: int) -> sparse.csr_array:
        """Rows × centres: where the weight of divisible rows goes. A row of no weight has a stored zero."""

        def of_block(block: Block) -> sparse.csr_array:
            found, amounts = self._of_block(block), flows[self._options[block.start]]
            settled, sent = np.setdiff1d(np.arange(len(block)), found.rows, assume_unique=True), amounts > 0
            weights = np.r_[block.full_weights[settled], amounts[sent]]
            rows = np.r_[settled, found.rows[found.items.item[sent]]]
            centers = np.r_[found.choice[settled], found.items.center[sent]]
            return sparse.csr_array((weights, (rows, names[centers])), shape=(len(block), n_clusters))

        return sparse.vstack(list(self._table.rows.map(of_block, self._table.run)), format="csr")


def _divided(found: BlockCore) -> BlockCore:
    """Each unit of weight as a copy of its own."""
    items = found.items
    units = replace(items, copies=items.weight, weight=items.copies, loads=items.loads / items.weight[:, None])
    return replace(found, items=replace(units, occupants=items.counts[: items.n_classes].sum(axis=0)))


def _mixed(hashes: np.ndarray) -> np.ndarray:
    hashes = (hashes ^ hashes >> np.uint64(30)) * _MIX[0]
    hashes = (hashes ^ hashes >> np.uint64(27)) * _MIX[1]
    return hashes ^ hashes >> np.uint64(31)


def _hashes(items: CoreItems) -> np.ndarray:
    """A number for each item that only items of the same class, weight, loads and options share."""
    hashes = np.add.reduceat(
        _mixed(_mixed(items.cell.astype(np.uint64)) + items.extra.view(np.uint64)), items.starts[:-1]
    )
    for values in (items.center[items.starts[:-1]].astype(float), items.weight, *items.loads.T):
        hashes = _mixed(hashes) + np.ascontiguousarray(values).view(np.uint64)
    return hashes


def _bundled(found: BlockCore) -> BlockCore:
    """Identical rows as copies of one item."""
    items = found.items
    if len(items.copies) < 2:
        return found
    _, leaders, bundle, copies = np.unique(_hashes(items), return_index=True, return_inverse=True, return_counts=True)
    if len(leaders) == len(bundle):
        return found
    bundles = replace(
        items.taken(leaders), copies=copies.astype(float), first_cost=np.bincount(bundle, items.first_cost) / copies
    )
    return BlockCore(bundles, found.choice, found.rows[np.argsort(bundle, kind="stable")])


@dataclass(frozen=True, eq=False)
class Placement:
    """Where the items of a core go."""

    core: Core
    flows: np.ndarray

    @cached_property
    def cost(self) -> float:
        return self.core.items.cost_with(self.flows)

    @cached_property
    def counts(self) -> np.ndarray:
        return self.core.items.counts_with(self.flows)

    def value(self, rules: Rules) -> float:
        """The cost, and what the soft rules add to it."""
        return self.cost + (rules.payment(self.counts) if rules.has_soft else 0.0)

    @property
    def sizes(self) -> np.ndarray:
        return self.counts[: self.core.items.n_classes].sum(axis=0)

    def labels(self, names: np.ndarray) -> Any:
        return self.core.labels(self.flows, names)
