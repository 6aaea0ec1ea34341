"""The tuned numbers of the local search.

Judge a change by `bench_jobs.py`, `bench_maps.py` and `bench_sites.py` in `benchmarks/`.

Temperatures and penalties are multiples of an item's *scale*, the usual cost of the items around it, so that dense and
sparse parts of the data cool alike. A unit of work is about the time that it takes to move one item.
"""

import math
from dataclasses import dataclass, field, replace

from equiclust._parameters import Parameters, fraction
from equiclust.phases.construct.starts import StartParameters
from equiclust.phases.exact_items.partitioning import PartitioningParameters


@dataclass(frozen=True)
class Neighborhoods(Parameters):
    """How far the moves look."""

    near_items: int = 12  # The length of an item's list of nearest items, from which most partners are drawn.
    tied_items: int = 6  # The list gains so many that the item wishes for, or that use the same rare resource.
    near_sites: int = 24  # The sites that a centre may move to in one step.
    newest: int = 16  # The members of a cluster among which a partner is sought.
    breadth: int = 2  # So many nearest items of each freed one open their clusters to it.
    most_open: int = 12  # The most clusters that take part in one rebuild.
    largest_dissolved: int = 150  # Greedy insertion cannot match the borders of a larger cluster.
    rare: float = fraction(0.02)  # Few enough of the items use such a resource to look at them all.


@dataclass(frozen=True)
class Penalties(Parameters):
    """What a broken hard rule costs. Each penalty rises while its rule is broken, and falls slowly while it holds."""

    least: float = 0.2  # Below this, a rule would be forgotten and then badly broken.
    # Where valid labels are hard to find, rising penalties chase each other and wreck what was valid. Cycles then take
    # these for `Style.most_penalty` in turn, which keeps them among cheap labels.
    ceilings: tuple[float, ...] = (10.0, 40.0, 5.0, 150.0, 20.0, 1e8)
    above_prices: float = 30.0  # A penalty this many times a price is never worth paying to save that price.
    over_multipliers: float = 1.5  # Mending starts with penalties of so many times the engine's prices.
    quench_rise: float = 1.3  # The factor at the end of a cycle, when penalties only rise until the labels are valid.


@dataclass(frozen=True)
class Style(Parameters):
    """How one cycle searches: its temperature, its penalties, and how often it tries each move."""

    hottest: float = 0.4
    coldest: float = 0.02
    first_penalty: float = 2.0
    most_penalty: float = 1e8  # By default this only keeps sums finite.
    rise: float = 1.05  # A penalty's factor after a sweep that ends with its rule broken.
    broken: float = fraction(0.04)  # The sweeps that should end so. Passing through invalid labels loosens a packing.
    width: float = 0.0  # In usual items, how far the corners of the penalties are rounded off at first.
    piece: float = 20.0  # The factor on the least penalty for a second piece. With inf, no cluster ever splits.
    exchanges: float = fraction(1.0)  # With 0, exchanges are tried only around the items at fault.
    focus: float = 0.0  # Further exchanges in a sweep, for each item at fault.
    returns: float = fraction(0.2)  # The exchanges that send an item back where it came from.
    random_partners: float = fraction(0.12)  # Those with a partner from anywhere. Shares and pairs send rows far.
    any_member: float = fraction(0.3)  # The swaps with any member of a near item's cluster, and not that item.
    leaving_out: float = fraction(0.08)  # The exchanges with the outside cluster, if there is one.
    chains: float = fraction(0.05)  # The exchanges that are followed by a Kempe chain, if there are pairs.
    site_shifts: float = fraction(1.0)  # The centres that try a site nearby in a sweep.
    cluster_swaps: float = fraction(1 / 32)  # The clusters that try to trade all items in a sweep, if they differ.
    dissolves: float = fraction(0.0)  # The clusters that a sweep tries to dissolve, if clusters may close.
    gathers: float = fraction(0.0)  # The new clusters that it then tries to gather, for each that there is.
    rebuilds: float = 3.0  # The work on ruin and recreate, for each unit on the moves above.
    relocations: float = fraction(0.5)  # The rebuilds that empty a cluster, and open it at their seed.
    far_relocations: float = fraction(0.35)  # The relocations that take that cluster from anywhere.
    closures: float = fraction(0.4)  # Those that leave it closed, if that can pay.
    most_freed: int = 14  # The most items that a ruin frees around its seed, apart from those that make room.
    redraws: float = 0.0  # The work on redrawing two connected clusters, in the unit of `rebuilds`.


_SOFT_BORDERS = Style(rise=1.01, broken=0.1, width=5.0, rebuilds=0.3, returns=0.7)
_COOL_BORDERS = replace(_SOFT_BORDERS, hottest=0.15, first_penalty=8.0, width=2.0)
_BORDERS_ALONE = replace(_COOL_BORDERS, rebuilds=0.0)
_FLIPS = Style(
    hottest=1.0, rise=1.01, broken=0.25, width=2.0, piece=math.inf, random_partners=0.0, rebuilds=0.3, redraws=0.1
)


@dataclass(frozen=True)
class Styles:
    """The styles that suit each kind of problem. `Search` says which cycles take which."""

    # Under one capacity or size, the places of the centres matter most, and greedy insertion packs well.
    packing: Style = Style(broken=0.02, rebuilds=6.0, most_freed=18)
    # Items that are all alike need no packing, so small ruins do, and a shortfall is easily passed on.
    counting: Style = Style(broken=0.15, most_freed=5, rebuilds=2.0)
    # The same in tiny clusters whose number is free.
    regrouping: Style = Style(
        hottest=0.8, coldest=0.07, returns=0.05, random_partners=0.02, any_member=0.8, dissolves=0.15, gathers=0.4,
        rebuilds=0.05, most_freed=5,
    )  # fmt: skip
    # Under several rules greedy insertion seldom keeps them all, so borders move by exchanges against rounded
    # penalties. A hot cycle finds a new shape, and a cool one keeps the shape that it is given.
    hot_borders: Style = _SOFT_BORDERS
    cool_borders: Style = _COOL_BORDERS
    # Where the engine has already packed means under several rules, greedy reinsertion after dissolving a cluster
    # raises the cost by several per cent. Exchanges alone then do better, in cycles that start ever cooler and sharper.
    polishing: tuple[Style, ...] = (
        replace(_SOFT_BORDERS, rebuilds=0.0),
        replace(_BORDERS_ALONE, hottest=0.4),
        _BORDERS_ALONE,
        replace(_BORDERS_ALONE, hottest=0.08, width=0.5, first_penalty=3.0),
        replace(_BORDERS_ALONE, hottest=0.05, width=0.0, first_penalty=2.0, rise=1.003),
    )
    # Connected clusters never fall into pieces, which seldom meet again unless the features are coordinates.
    connected: tuple[Style, ...] = (_FLIPS, replace(_FLIPS, hottest=4.0), replace(_FLIPS, hottest=0.3))
    # Where valid labels are hard to find, and the penalties have a ceiling.
    puzzle: Style = Style()
    # Where prices outweigh the distances, a unit of scale is one price.
    wishes: Style = Style(hottest=1.0, coldest=0.08, rebuilds=0.5, any_member=0.7, relocations=0.1)
    # Clusters that should be alike have no borders and no places. Swaps of near items make the finest changes.
    alike: Style = Style(hottest=0.5, coldest=0.03, returns=0.0, any_member=0.0, rebuilds=0.0)
    # A cycle that tells which of many starts is best, and so moves no centre far.
    screening: Style = Style(hottest=0.3, broken=0.15, relocations=0.0)
    # A descent that moves no centre far.
    descending: Style = Style(hottest=0.02, relocations=0.0)
    # The walks of single clusters take only their penalties on relations from this. Clusters never split, and the low
    # ceiling keeps that wall from drowning their costs in rounding.
    pricing: Style = Style(first_penalty=5.0, most_penalty=1e3, piece=math.inf)
    # Only the items at fault and those around them move, at the lowest penalties that mend the rules.
    mending: Style = Style(
        first_penalty=0.5, exchanges=0.0, focus=16.0, random_partners=0.5, rebuilds=0.1, relocations=0.0
    )


@dataclass(frozen=True)
class Schedule(Parameters):
    """How a cycle cools, and how it is cut into regions and rounds."""

    stages: int = 16  # The fewest steps in which a cycle narrows the corners of its penalties.
    sharp_from: float = fraction(0.9)  # From this part of a cycle on, the corners are sharp.
    strict_from: float = fraction(0.67)  # From here on, ever fewer sweeps may break a rule.
    wandering_until: float = fraction(0.4)  # Valid labels before this are as a rule the start, and are forgotten.
    scattered_until: float = fraction(0.7)  # Until here, every other round joins far patches, so centres can travel.
    rounds: int = 12  # How often in a cycle the regions are drawn anew.
    fewest_rounds: int = 4  # The borders between regions must fall in at least so many places.
    least_round: float = 300  # The least work for each item that is worth a round.
    region_items: int = 600  # The items in a region whose costs are a table, which then stays in the cache.
    fewest_region_clusters: int = 12
    most_region_clusters: int = 48
    means_region_items: int = 2500  # Means need no table, and in many dimensions a small region is all border.
    undivided_clusters: int = 256  # Up to here, rules that join far clusters keep them all in one region.
    slice: float = 1e6  # The work in one call of the kernel: about 50 ms, which is how long Ctrl-C waits.
    least_stage: float = 1e4  # A call with less work is mostly overhead.
    quenches: int = 10  # The most short runs that are spent on making a round's labels valid.
    last_quenches: int = 50  # The same in the last round.
    quench_work: float = 20  # The work of one of these, for each item.
    quench_focus: float = 4.0  # Their `Style.focus`.
    quench_chill: float = 4.0  # The last ones are so many times colder than the end of the cycle.
    last_moment: float = fraction(0.85)  # Cooling stops here in a time limit, to leave time for the bound and audit.
    last_seconds: float = 0.2  # A walk with no valid labels yet goes on until so long before the run is overdue.
    audit_seconds: float = 0.8  # Mending goes on until so long before the call must have ended.
    least_scale: float = fraction(0.02)  # Of the median scale. Items that lie on their centres would be frozen.
    least_between: float = fraction(1e-6)  # Of a random move's cost: the least scale of clusters that are alike.
    tier_ratio: float = 3.0  # Prices that are so many times the next lower scale get cycles of their own.


@dataclass(frozen=True)
class Effort(Parameters):
    """The work of a search at an effort of 1, and how it is shared out."""

    packing: float = 72_000  # For each item, if items differ in what they use or are related, or centres are sites.
    counting: float = 25_000  # For each item, for means of items that are all alike. That is a far smoother problem.
    few_packed: int = 100  # With fewer items, each gets less in proportion, so that a tiny fit stays quick.
    few_counted: int = 400
    tiny_share: float = fraction(0.25)  # Packed items get this part all the same, since a few can be a hard puzzle.
    bonus_items: int = 170  # Packed items share the work of so many more. A small, tight packing needs many tries.
    bonus_regrouped: int = 1500  # The same for tiny clusters whose number is free, which cool slowly.
    many_packed: int = 4000  # With more items, each gets less by the power `decay` of their number.
    many_counted: int = 2000
    decay: float = fraction(0.45)
    crowded: int = 100  # In larger clusters most items lie far from a border, and each gets less by the root.
    values: int = 16  # So many features, or half as many amounts, double the time of a move.
    unlike: float = fraction(0.01)  # Items count as alike if no more than this part of them differ or are related.
    cycles: int = 5  # Their number and their length share any further effort.
    walks: int = 2  # The walks in a cycle if all clusters are one region. Otherwise the regions run side by side.
    least_walk: float = 4e4  # With less work, laying the items out takes as long as the walk.
    least_cycle: float = 8000  # The least work for each item that is worth a cycle of regions.
    first_share: float = fraction(0.02)  # The part that goes to a first, cold cycle, which finds valid labels early.
    first_from: float = 5e6  # That cycle is worth its overhead from this much work on.
    screening_share: float = 1.0  # The work on comparing many starts, beside that on the cycles.
    agreeing_walks: int = 5  # Once so many walks in a row have ended at the best cost, more are unlikely to gain.
    retries: int = 24  # A search that has found nothing valid goes on for so many cycles.
    retry_growth: float = 1.07  # Each is so many times as long as the last.
    least_retry: float = 1e5  # The range of the work of one.
    most_retry: float = 5e7
    a_second: float = 1e7  # A cautious count of the work that one core does in a second, to keep to a time limit.
    last_start: float = fraction(0.7)  # No cycle starts later in a time limit.
    time_share: float = fraction(0.6)  # The cycles are planned to take this part of the time that is left.
    spare_work: float = 5e7  # A small map or hard puzzle gets cycles from new starts, up to so much work in all.
    spare_factor: float = 7.0  # It gets at most so many times its planned work.
    confirming_walks: int = 3  # It gets no more once so many walks from new starts have ended at the best cost.
    tiny_cluster: int = 8  # With no more items in a cluster, one long cycle beats several, and columns pay most.

    def work(self, n_items: int, n_clusters: int, n_values: float, alike: bool) -> float:
        each, few = (self.counting, self.few_counted) if alike else (self.packing, self.few_packed)
        many = self.many_counted if alike else self.many_packed
        each *= min(max(n_items / few, 0.0 if alike else self.tiny_share), 1.0, (many / n_items) ** self.decay)
        if not alike:
            each *= 1 + self.bonus_items / max(n_items, self.few_packed)
        each *= min(self.crowded * n_clusters / n_items, 1.0) ** 0.5
        return n_items * each / (1 + n_values / self.values)


@dataclass(frozen=True)
class Generation(Parameters):
    """When column generation runs, and how. Shares of work are beside the planned work of the cycles."""

    few_items: int = 150  # Up to so many items, it runs unless the walks agree.
    tiny_items: int = 4000  # The same in tiny clusters.
    rugged_items: int = 600  # The same in a rugged problem, where it also dives.
    rugged: float = 0.03  # A problem is rugged if half of its walks end invalid, or this much above the best cost.
    least_work: float = 2e5  # Its rounds outlast a search of less work, so only a rugged one then gets them.
    largest_cluster: int = 30  # With more items in a usual cluster, there are too many good columns to list.
    widest: float = 4.0  # A column has at most so many times the items of a usual cluster.
    rounds: int = 12  # Each has a walk from every item, and then an update of the prices.
    share: float = 0.3  # The work of those walks.
    most_steps: int = 150  # A walk takes at most so many steps for each item of a usual cluster.
    temperatures: tuple[float, float] = (0.1, 3.0)  # Each walk draws its own from this range.
    penalties: tuple[float, float] = (1.5, 20.0)  # The same for its penalty on sums.
    fresh: float = fraction(0.5)  # The walks that start from their item alone, and not from a good column.
    changing: float = fraction(0.3)  # Of the others, those that try the column under other bounds or at another site.
    slots: int = 8000  # The walks of a round keep about so many columns between them.
    slots_each: tuple[int, int] = (8, 128)  # The range of those for one walk.
    priced_columns: int = 30  # The prices come from the best so many columns for each item.
    reach: float = 1.0  # The most that an item's price moves in a round.
    smoothing: float = 0.2  # The weight of the entropy in the prices. With less, they swing and mislead the dives.
    sharpening: tuple[float, ...] = (0.4, 0.15, 0.06)  # Factors on that, for the prices that rank the columns last.
    most_dives: int = 24
    dive_work: float = 1.6e7  # No dive starts once the dives have taken so much work, at an effort of 1.
    dive_share: float = 2.0  # The same as a share.
    dive_rounds: int = 1  # The rounds after each step of a dive.
    dive_step: float = fraction(0.1)  # The part of the remaining clusters that a step fixes.
    # Dives take these in turn. With 1, a step draws columns in proportion to their values in the relaxation. Less
    # noise gives better labels, and more adds unlike columns for the last choice.
    dive_noises: tuple[float, ...] = (0.3, 0.3, 1.0, 3.0)
    descent_share: float = 0.04  # The work on mending and improving the labels from one dive.
    descents: int = 6  # The dives that get such a descent. The others only add columns.
    final_columns: int = 30_000  # The most among which the partition is chosen.
    choice_share: float = 0.5  # The most work on that choice.
    rugged_choice: float = 6e7  # The same in a rugged problem, at an effort of 1, if that is more.
    last_moment: float = fraction(0.7)  # No column is sought later in a time limit.
    choice_time: float = fraction(0.5)  # The choice ends at this part of the time that is left.
    partitioning: PartitioningParameters = field(default_factory=PartitioningParameters)


@dataclass(frozen=True)
class SearchParameters(Parameters):
    starts: StartParameters = field(default_factory=StartParameters)
    neighborhoods: Neighborhoods = field(default_factory=Neighborhoods)
    penalties: Penalties = field(default_factory=Penalties)
    styles: Styles = field(default_factory=Styles)
    schedule: Schedule = field(default_factory=Schedule)
    effort: Effort = field(default_factory=Effort)
    generation: Generation = field(default_factory=Generation)
