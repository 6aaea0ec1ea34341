"""The arrays that the kernels work on: some clusters, and the items that are in them."""

from typing import Any, NamedTuple

import numpy as np


def record(**fields: type) -> np.dtype:
    """A record of 64-bit fields, so that every whole number in a kernel has one type."""
    return np.dtype([(name, {int: "i8", float: "f8"}.get(kind, kind)) for name, kind in fields.items()], align=True)


# These are NumPy's, because Numba compiles a function again for each Python constant that it is called with.
NONE: Any = np.int64(-1)
JOINS: Any = np.int64(1)
LEAVES: Any = np.int64(-1)
# The resource of the entry that ends an item's uses.
END = 2**62

# Where a field says "start", the entries of this record run from there to the start of the next record's.
ITEM = record(
    label=int,  # Its cluster, or NONE while a move has freed it. The outside cluster has a number like any other.
    weight=float,
    uses=int,  # The start of its entries in `uses`.
    opens=int,  # 1 if it makes its cluster a used one.
    scale=float,  # The usual cost of items nearby. Its temperature and penalties are multiples of that.
    former=int,  # The cluster that it last left, or one that wants it.
    costly=int,  # Some item, drawn in proportion to its scale, so that half of all moves go where the cost is.
    next=int,  # With `previous`, this links the items of a cluster, the newest first.
    previous=int,
    pair_row=int,  # Its row of `pair_energy`. Row 0 is all zeros, and serves every item with no pairs.
    pairs=int,  # The start of its entries in `pairs`.
    nodes=int,  # The start of its entries in `nodes`.
    pins=int,  # The start of its entries in `pins`.
    clauses=int,  # The start, in `lists`, of the clauses that it is the owner or a partner of.
    clashes=int,  # The cannot-links that it breaks.
    reach_penalty=float,  # What is paid while its centre is beyond the radius.
    opening_penalty=float,  # The least penalties of a closed cluster that it opens.
    size=float,  # Its amount of the resource that leaves least room.
    best=int,  # Its cluster in the best valid labels so far.
    at_fault=int,  # 1 if the last review found that it takes part in a broken hard rule.
    culprit=int,  # Entry i lists the i-th item that is at fault.
    mark=int,
)
CLUSTER = record(
    site=int,
    mass=float,
    fixed=int,  # 1 if its centre stays where it is.
    outside=int,  # 1 for the cluster of the items that are left out.
    count=int,
    openers=int,  # How many of its items make it a used cluster.
    head=int,  # Its newest item.
    opening=float,  # What it costs to use it, at its present site.
    pieces=int,
    piece_penalty=float,  # What is paid for each connected piece beyond the first.
    scale=float,  # The mean scale of its first items.
    best_site=int,  # Its site in the best valid labels so far.
    at_fault=int,  # 1 if the last review found that it breaks a hard rule.
    changed=int,  # 1 if items have come or gone since a move cleared this.
    open=int,  # Entry i lists the i-th cluster that freed items may join.
    mark=int,
)
# One item's amount of one resource.
USE = record(resource=int, amount=float)
# One resource in one cluster.
LIMIT = record(
    used=float,
    low=float,  # With `high`, the range at the cluster's present site.
    high=float,
    penalty=float,  # What is paid for each unit that `used` is out of range. It never passes the price.
    price=float,  # Infinite for a hard rule.
    own_low=float,  # With `own_high`, the range at any site.
    own_high=float,
    rare=int,  # In the first cluster's limits: 1 if few items use the resource.
    short=int,  # In the first cluster's limits: a cluster that has too little of a rare resource, or NONE.
)
RANGE = record(low=float, high=float)
SITE = record(
    home=int,  # The item that is nearest to it.
    holder=int,  # The cluster whose centre it is, or NONE.
    opening=float,
    groups=int,  # The start, in `lists`, of the quotas that it counts for.
)
# Bounds on the number of used centres in one group of sites.
QUOTA = record(count=int, low=float, high=float, penalty=float)
# One end of a pair, or a pin. The energy changes by `weight` while the item shares a cluster with the item `other`,
# or is in the cluster `other`. `price` is the same for a soft rule, and 0 for a hard one.
TIE = record(other=int, weight=float, price=float)
# An item that wants one of some partners in its cluster. `partners` is their start in `lists`.
CLAUSE = record(owner=int, partners=int, weight=float, price=float)
# A node of the graph of neighbours. `links` is the start of its neighbours in `lists`. The rest serves searches.
NODE = record(item=int, links=int, mark=int, root=int, pending=int, queue=int)
# A change to undo: the item that left `source`; or with no item, the cluster whose site was `source`.
CHANGE = record(item=int, cluster=int, source=int)
# An item that a move has listed, and the move's notes on it.
LISTED = record(item=int, parent=int, key=float)
STATUS = record(
    random=np.uint64,
    work=float,  # A unit is about the time that it takes to move one item.
    width=float,  # In usual items, how far the corners of the penalties on resources are rounded off.
    cost=float,  # The distances and the prices of pairs, up to a constant. A review adds the other prices.
    energy=float,  # The sum of the changes in energy that were kept. The tests compare it with a recomputation.
    changes=int,  # The length of the journal.
    closable=int,  # 1 if a closed cluster is free of its ranges.
    use_matters=int,  # 1 if opening or closing a cluster changes the energy.
    site_matters=int,  # 1 if sites have opening costs, ranges or quotas.
    related=int,  # 1 if there are pairs, pins, clauses or nodes.
    alike=int,  # 1 if the cost is the variance between the clusters' means.
    symmetric=int,  # 1 if nothing tells two clusters apart.
    size_resource=int,  # The resource of the items' `size`, or NONE.
    outside_price=float,
    piece_price=float,  # Infinite if clusters must be connected.
    best_cost=float,
    n_listed=int,
    n_open=int,
    n_culprits=int,
    mark=int,
)
# What one call of the annealing does. `parameters.py` describes the fields that have no comment here.
STAGE = record(
    work=float,
    hottest=float,
    coldest=float,
    temperature=float,
    width=float,
    rise=float,
    fall=float,  # A penalty's factor after a sweep that ends with its rule kept.
    least_penalty=float,
    floor=float,  # No penalty is lower than this, whatever its scale.
    most_penalty=float,
    piece=float,
    exchanges=float,
    focus=float,
    returns=float,
    random_partners=float,
    any_member=float,
    leaving_out=float,
    chains=float,
    site_shifts=float,
    cluster_swaps=float,
    rebuilds=float,
    relocations=float,
    far_relocations=float,
    closures=float,
    dissolves=float,
    gathers=float,
    redraws=float,
    newest=int,
    most_freed=int,
    breadth=int,
    most_open=int,
    largest_dissolved=int,
    recentring=int,  # 1 if every cluster first takes its best site of all.
    until_valid=int,  # 1 if the call ends as soon as the labels are valid.
)


class State(NamedTuple):
    """Costs come from `table` if there are sites, and otherwise from the clusters' means.

    The arrays over items have one more entry, the *blank*, which weighs nothing and uses nothing. Exchanging an item
    for the blank moves it alone. The arrays of a rule that is not asked for are empty.

    Attributes:
        status: one record.
        uses: each item's amounts in the order of their resources, and then an entry with the resource END.
        limits: clusters × resources.
        near: items × the items that they are most likely to share a cluster with, or to trade places with.
        table: items × sites of costs. A negative entry is the cost at a site that is out of reach.
        near_sites: items × their nearest sites.
        site_ranges: sites × the first few resources.
        pair_energy: for each item that has pairs, and each cluster, the sum of the weights of its pairs there.
        lists: runs of numbers, which other records point into.
    """

    status: np.ndarray
    items: np.ndarray
    clusters: np.ndarray
    uses: np.ndarray
    limits: np.ndarray
    near: np.ndarray
    points: np.ndarray
    means: np.ndarray
    table: np.ndarray
    near_sites: np.ndarray
    sites: np.ndarray
    site_ranges: np.ndarray
    quotas: np.ndarray
    pairs: np.ndarray
    pair_energy: np.ndarray
    pins: np.ndarray
    clauses: np.ndarray
    nodes: np.ndarray
    lists: np.ndarray
    journal: np.ndarray
    listed: np.ndarray


def records(count: int, kind: np.dtype, **fields: Any) -> np.ndarray:
    """Records whose fields are 0 unless given. An array that is shorter than `count` fills the first records."""
    found = np.zeros(count, kind)
    for name, values in fields.items():
        found[name][: len(values) if isinstance(values, np.ndarray) else count] = values
    return found
