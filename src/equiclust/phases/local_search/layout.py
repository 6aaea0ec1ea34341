"""The arrays that the kernels work on: some clusters, and the items that are in them."""

from typing import Any, NamedTuple

import numpy as np


def record(whole: str = "", real: str = "") -> np.dtype:
    return np.dtype([(name, "i8") for name in whole.split()] + [(name, "f8") for name in real.split()], align=True)


NONE: Any = np.int64(-1)

# `next` and `previous` link a cluster's items. `rivals` and `nodes` say where the item's entries in those arrays start.
# `former` is the cluster that the item last left, and `best` the one that it has in the best valid labels so far.
# `costly` is some item, drawn in proportion to its scale: half of all steps go where the cost is.
# `scale` is the usual cost of items nearby. `penalty` is paid while the item's centre is out of reach.
# `opening` is the penalty that a closed cluster starts with when this item opens it.
ITEM = record("label best former costly next previous mark rivals nodes clashing", "weight scale penalty opening")
# `penalty` is paid for each connected piece beyond the first.
CLUSTER = record("head count site best_site fixed pieces mark changed", "mass scale penalty")
# One resource of one cluster. `penalty` is paid for each unit that `used` is out of bounds.
LIMIT = record(real="used low high penalty")
# `home` is the item that is nearest to the site.
SITE = record("home taken")
# An item that must be in another cluster, and what is paid while it is not.
RIVAL = record("item", "penalty")
# A node of the graph of neighbours: those rows of an item that are connected among themselves.
NODE = record("item links mark wanted")
# A change to undo: the item that left `source`; or with no item, the cluster whose site was `source`.
CHANGE = record("item cluster source")
# A freed item, and its place in the order of insertion.
FREED = record("item", "key")
COUNTERS = np.dtype(
    [("random", "u8"), *record("changes mark n_freed n_open closable symmetric", "cost best_cost work width").descr],
    align=True,
)


class Region(NamedTuple):
    """Costs come from `table` if it has sites, and otherwise from the clusters' means.

    The arrays over items have one more entry, the *blank*, which weighs nothing and carries nothing. Exchanging an
    item for the blank moves it alone.

    Attributes:
        amounts: items × resources.
        limits: clusters × resources.
        near: items × their nearest items.
        table: items × sites of costs. A negative entry is the cost at a site that is out of reach.
        near_sites: items × their nearest sites.
        clashes: items × clusters, what an item would pay for its rivals there. Empty if no items are kept apart.
        links: the neighbours of each node. `nodes` is empty if clusters need not be connected.
        open: the clusters that freed items may join.
    """

    counters: np.ndarray
    items: np.ndarray
    clusters: np.ndarray
    amounts: np.ndarray
    limits: np.ndarray
    near: np.ndarray
    table: np.ndarray
    near_sites: np.ndarray
    sites: np.ndarray
    points: np.ndarray
    means: np.ndarray
    rivals: np.ndarray
    clashes: np.ndarray
    nodes: np.ndarray
    links: np.ndarray
    journal: np.ndarray
    freed: np.ndarray
    open: np.ndarray
    queue: np.ndarray
