"""The tuned numbers of the search among whole rows.

They were set on the public capacitated p-median and cannot-link instances, and on synthetic districts and small groups.
Temperatures and penalties are multiples of an item's *scale*, the usual cost of the items around it, so that dense and
sparse parts of the data cool alike.
"""

from dataclasses import dataclass, replace


@dataclass(frozen=True)
class Steps:
    """What the search tries.

    Attributes:
        near_items: the length of an item's neighbour list, from which most partners are drawn.
        near_sites: the sites that a centre may move to in one step.
        strangers: the fraction of small steps whose partner is drawn from anywhere. Shares and pairs send rows far.
        newest: the members of a cluster among which a returning item looks for a partner.
        chains: the fraction of small steps that are followed by a Kempe chain, where items are kept apart.
        breadth: so many nearest items of each freed one open their clusters to it.
        most_clusters: the most clusters that are open in one rebuild.
        far_relocations: the fraction of relocations that take the cluster from anywhere, and not from nearby.
        closures: the fraction of them that leave it closed, where clusters may be empty.
        largest_dissolved: a larger cluster is not dissolved, since greedy insertion could not match its old borders.
    """

    near_items: int = 12
    near_sites: int = 24
    strangers: float = 0.12
    newest: int = 16
    chains: float = 0.05
    breadth: int = 2
    most_clusters: int = 12
    far_relocations: float = 0.35
    closures: float = 0.4
    largest_dissolved: int = 150


@dataclass(frozen=True)
class Penalties:
    """What a broken rule costs. Each penalty rises while its rule is broken, and falls slowly while it holds.

    Attributes:
        least, most: a penalty's range. The top is only there to keep sums finite.
        piece: how many times as much a cluster's second piece costs. Pieces that drift apart seldom meet again.
        quench_rise: the factor at the end of a cycle, when penalties only rise until the labels are valid.
    """

    least: float = 0.2
    most: float = 1e9
    piece: float = 20.0
    quench_rise: float = 1.3


@dataclass(frozen=True)
class Style:
    """How one cycle searches.

    Attributes:
        hottest: the temperature that it starts at.
        first_penalty: where the penalties start.
        rise: a penalty's factor after a sweep that ends with its rule broken.
        broken: the fraction of sweeps that should end so. Passing through invalid labels lets tight packings change.
        width: in usual items, how far the corners of the penalties are rounded off at first.
        rebuilds: the work spent on ruin and recreate, for each unit spent on small steps.
        relocations: the fraction of rebuilds that dissolve a cluster and open it at their seed.
        returns: the fraction of small steps that send an item back where it came from.
        most_freed: the most items that a ruin frees around its seed, apart from those that make room for a centre.
    """

    hottest: float = 0.4
    first_penalty: float = 2.0
    rise: float = 1.05
    broken: float = 0.04
    width: float = 0.0
    rebuilds: float = 3.0
    relocations: float = 0.5
    returns: float = 0.2
    most_freed: int = 14


# Under one capacity or size, the places of the centres matter most, and greedy insertion packs well.
REBUILDING = Style(broken=0.02, rebuilds=6.0, most_freed=18)
# Items that are all alike need no packing, so small ruins do, and a shortfall is easily passed on.
REGROUPING = Style(broken=0.15, most_freed=5, rebuilds=2.0)
# Under several rules greedy insertion seldom keeps them all. Borders move by small steps against soft penalties,
# from hot for a new shape, or from cool to keep the shape.
MELTING = Style(rise=1.01, broken=0.1, width=5.0, rebuilds=0.3, returns=0.7)
EASING = replace(MELTING, hottest=0.15, first_penalty=8.0, width=2.0)
# Where the engine has already packed means under several rules, a dissolved cluster leaves a wreck that costs several
# per cent. Small steps alone then do better, in cycles that start ever cooler and sharper.
SIFTING = tuple(
    replace(style, rebuilds=0.0)
    for style in (
        MELTING,
        replace(EASING, hottest=MELTING.hottest),
        EASING,
        replace(EASING, hottest=0.08, width=0.5, first_penalty=3.0),
        replace(EASING, hottest=0.05, width=0.0, first_penalty=2.0, rise=1.003),
    )
)
# A descent that moves no centre far.
DESCENDING = Style(hottest=0.02, relocations=0.0)


@dataclass(frozen=True)
class Schedule:
    """How the search cools, and how it is cut up.

    Attributes:
        coldest: the temperature at which a cycle ends.
        stages: the fewest steps in which a cycle narrows its penalties' corners, which are sharp from `sharp_from` on.
        strict_from: from this fraction of a cycle on, ever fewer sweeps may break a rule.
        wandering_until: valid labels that a walk meets before this fraction are forgotten, if some are known anyway.
            They are as a rule those that it began with, and a crossover needs others.
        cycles: how many there are at an effort of 1. Their number and their length share any further effort.
        replicas: the walks in a cycle if all clusters are one region. Regions run side by side instead.
        rounds: how often in a cycle the regions are drawn anew.
        scattered_until: until this fraction of a cycle, every other round joins patches that lie far apart, so that
            centres can travel.
        region_items: the items that a region should have, if its costs are a table. A table then stays in the cache.
        region_clusters: the fewest and most clusters in such a region.
        means_region_items: the same for means, which need no table. In many dimensions a small region is all border.
        quenches: the most short runs that are spent on making a round's labels valid.
        least_cycle, least_round: the least work for each item that is worth a cycle of regions, and a round.
        fewest_rounds: the borders between regions must fall in at least so many places.
    """

    coldest: float = 0.02
    stages: int = 16
    sharp_from: float = 0.9
    strict_from: float = 0.67
    wandering_until: float = 0.4
    cycles: int = 5
    replicas: int = 2
    rounds: int = 12
    scattered_until: float = 0.7
    region_items: int = 600
    region_clusters: tuple[int, int] = (12, 48)
    means_region_items: int = 2500
    quenches: int = 10
    least_cycle: float = 8000
    least_round: float = 300
    fewest_rounds: int = 4


@dataclass(frozen=True)
class WorkBudget:
    """The work of a search at an effort of 1. A unit is about the time that it takes to move one item.

    Attributes:
        packing: for each item, where items differ in what they use, or are linked, or centres are sites.
        counting: for each item, for means of items that are all alike. That is a far smoother problem.
        few_packed, few_counted: with fewer items, each gets less in proportion, so that a tiny fit stays quick.
        tiny_share: packed items get at least this part all the same, since a few of them can make a hard puzzle.
        bonus_items: packed items share the work of so many more. A small, tight packing needs many tries.
        many_packed, many_counted, decay: with more items, each gets less by this power of their number.
        crowded: in clusters of more items, each gets less by the root of their number: most lie far from any border.
        values: so many features, or half as many resources, double the time of a step and halve the number of steps.
        first_share: the part of the work that goes to a first, cold cycle, which finds valid labels early.
        retries: how often a search that has found nothing valid starts again, each time with `retry_factor` times the
            work, from at least `retry_floor` and up to `retry_cap` in one cycle.
        a_second: a cautious count of the units that one core does in a second, for keeping to a time limit.
    """

    packing: float = 72_000
    counting: float = 25_000
    few_packed: int = 100
    few_counted: int = 400
    tiny_share: float = 0.25
    bonus_items: int = 170
    many_packed: int = 4000
    many_counted: int = 2000
    decay: float = 0.45
    crowded: int = 100
    values: int = 16
    first_share: float = 0.02
    retries: int = 4
    retry_factor: float = 2.0
    retry_floor: float = 5e5
    retry_cap: float = 2e8
    a_second: float = 1e7

    def work(self, n_items: int, n_clusters: int, n_values: int, alike: bool) -> float:
        each, few = (self.counting, self.few_counted) if alike else (self.packing, self.few_packed)
        many = self.many_counted if alike else self.many_packed
        each *= min(max(n_items / few, 0.0 if alike else self.tiny_share), 1.0, (many / n_items) ** self.decay)
        if not alike:
            each *= 1 + self.bonus_items / max(n_items, self.few_packed)
        each *= min(self.crowded * n_clusters / n_items, 1.0) ** 0.5
        return n_items * each / (1 + n_values / self.values)


STEPS, PENALTIES, SCHEDULE, BUDGET = Steps(), Penalties(), Schedule(), WorkBudget()
