"""What the plan needs to know of a problem, and every threshold that it goes by."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from equiclust._parameters import Parameters, fraction
from equiclust.model.items import Items
from equiclust.model.problem import Problem
from equiclust.phases.base import Settings
from equiclust.phases.sampled.sketched import Sketched

# The first two rules are the greatest and the least size.
_SIZE_RULES = 2


@dataclass(frozen=True)
class Thresholds(Parameters):
    """The numbers that choose a route through the plan. `benchmarks/bench_plan.py` runs both sides of each."""

    # With fewer equal rows in a cluster, a row pulls its own centre so far that Lloyd steps stall.
    small_cluster: int = 40
    # With fewer rows that differ in weight or load, or that are related, rounding the prices loses more than it keeps.
    packed_cluster: int = 200
    # With fewer items in a cluster, the local search finds the centres as well as the engine, and sooner.
    guided_cluster: int = 20
    # With more clusters, the engine takes longer to give a start than the local search takes in all.
    guided_clusters: int = 128
    # With more clusters, the engine's exact assignment takes longer than the local search.
    priced_clusters: int = 256
    # With more rules on equal rows, as under many colours, the engine's matching is exact and needs no search.
    many_rules: int = 64
    # With more items, times the effort, dealing leaves clusters so alike that finding neighbours would not pay.
    dealt_items: int = 20_000
    # Relations among no more than this part of the rows are mended after the engine, even in smallish clusters.
    few_related: float = fraction(0.01)
    # Packed rows are searched further while their gap is above this, divided by the effort.
    wide_gap: float = fraction(0.005)
    # Mended labels are searched further if they cost this much more than the engine's, divided by the effort.
    dear_mending: float = fraction(0.002)


@dataclass(frozen=True, eq=False)
class Traits:
    """The questions that the plan asks about a problem. Each is answered only when it is asked."""

    problem: Problem
    settings: Settings
    thresholds: Thresholds

    @property
    def has_site_rules(self) -> bool:
        """Whether there are opening costs, quotas among the centres, or bounds that follow the sites."""
        problem = self.problem
        return problem.opening is not None or problem.quotas is not None or problem.request.site_bounds is not None

    @cached_property
    def on_sums(self) -> bool:
        """Whether the engine sees all that is asked: rules on sums, hard or soft, and nothing else."""
        problem = self.problem
        return not (problem.links or problem.soft_links or self.has_site_rules or problem.request.leave_out is not None)

    @cached_property
    def engine_leaves_out(self) -> bool:
        """Whether rows may be left out, and the engine sees all else that is asked, or all but a few relations."""
        problem, request, limits = self.problem, self.problem.request, self.thresholds
        if request.leave_out is None or self.has_site_rules or problem.featureless or problem.space.alike:
            return False
        if not self.has_items:
            return not (problem.links or problem.soft_links)
        links = problem.links
        if problem.soft_links or links.neighbors is not None or links.radius < np.inf:
            return False
        return self.cluster_rows > limits.packed_cluster and self.n_related <= limits.few_related * len(problem.rows)

    @cached_property
    def n_related(self) -> int:
        """About how many rows the hard pairs and pins name."""
        links = self.problem.links
        related = links.together.size + links.apart.size + sum(pairs.size for pairs in links.with_one_of)
        return related + (0 if links.pins is None else int(np.count_nonzero(links.pins >= 0)))

    @cached_property
    def has_items(self) -> bool:
        return Items.fit_in_memory(self.problem)

    @cached_property
    def engine_suffices(self) -> bool:
        """Whether a search among whole rows is either impossible or of no use."""
        request = self.problem.request
        if not self.has_items:
            return True
        many_rules = request.countable and len(request.rules.bounds) > self.thresholds.many_rules
        free = request.rules.free and not request.soft_sums
        return self.on_sums and not self.problem.featureless and (free or many_rules)

    @cached_property
    def unpriced(self) -> bool:
        """Whether some soft rules or left-out rows come before the cost, and might well be kept as hard ones.

        That is not tried for many soft pairs, which can seldom all be met, nor for soft pins or neighbours. Pins hold
        an old plan, which is a better start than any that the hard rules would get.
        """
        problem = self.problem
        relations = [links for links, price in problem.soft_links if price is None]
        on_pairs = all(links.pins is None and links.neighbors is None for links in relations)
        named = sum(
            links.together.size + links.apart.size + sum(map(np.size, links.with_one_of)) for links in relations
        )
        return (
            problem.hardened() is not problem and on_pairs and named <= self.thresholds.few_related * len(problem.rows)
        )

    @property
    def countable(self) -> bool:
        """Whether all rows weigh the same and carry no loads."""
        return self.problem.request.countable

    @property
    def packed(self) -> bool:
        """Whether the items differ in weight or load, apart from a few."""
        return not self.countable or self.n_items < (1 - self.thresholds.few_related) * len(self.problem.rows)

    @property
    def soft(self) -> bool:
        """Whether some rule may be broken, or some row left out."""
        return bool(self.problem.request.soft_sums or self.problem.soft_links or self.problem.request.leave_out)

    @property
    def wide_rows(self) -> bool:
        return Sketched.suits(self.problem, self.settings)

    @property
    def engine_first(self) -> bool:
        """Whether the engine sees every rule, and the local search at most polishes its labels."""
        if not self.on_sums or self.problem.featureless:
            return False
        return not self.small_clusters() or self.needs_matching or bool(self.settings.starts)

    @property
    def cluster_rows(self) -> float:
        """The mean number of rows in a cluster."""
        return len(self.problem.rows) / self.problem.request.n_clusters

    def small_clusters(self, effort: float = 1.0) -> bool:
        """Whether clusters are small enough for a local search to pay. For equal rows, the limit grows with effort."""
        limits = self.thresholds
        return self.cluster_rows <= (limits.small_cluster * max(effort, 1) if self.countable else limits.packed_cluster)

    @property
    def needs_matching(self) -> bool:
        """Whether equal rows have rules beyond sizes. The engine finds whole counts for those exactly."""
        request = self.problem.request
        return (
            self.countable
            and len(request.rules.bounds) > _SIZE_RULES
            and request.n_clusters <= self.thresholds.priced_clusters
        )

    @cached_property
    def n_items(self) -> int:
        return len(Items(self.problem)) if len(self.problem.links.together) else len(self.problem.rows)

    @property
    def few_dealt(self) -> bool:
        """Whether clusters that should be alike are worth a search after the items have been dealt."""
        return self.n_items <= self.thresholds.dealt_items * self.settings.effort

    @cached_property
    def mendable(self) -> bool:
        """Whether the engine's labels are likely to need only a few changes."""
        problem, links, limits = self.problem, self.problem.links, self.thresholds
        k = problem.request.n_clusters
        if problem.featureless or problem.soft_links or problem.request.leave_out or links.neighbors is not None:
            return False
        if problem.quotas is not None or problem.request.site_bounds is not None:
            return False
        if problem.opening is not None and (problem.request.allow_empty or len(problem.opening) > 1):
            return False
        if self.n_related <= limits.few_related * len(problem.rows) and links.radius == np.inf:
            return not self.small_clusters()
        return self.n_items >= limits.packed_cluster * k and k <= limits.guided_clusters

    @property
    def several_sums(self) -> bool:
        """Whether rows must be packed under several bounds at once. Prices then show a shape that a search misses."""
        n_bounds = int(np.isfinite(self.problem.request.rules.bounds[_SIZE_RULES:, 0]).sum())
        return self.on_sums and not self.countable and n_bounds > 2

    @cached_property
    def guided(self) -> bool:
        """Whether the engine should give the local search a start."""
        problem, limits, k = self.problem, self.thresholds, self.problem.request.n_clusters
        pins = [links.pins for links in (problem.links, *(rule.links for rule in problem.soft_links))]
        # Where most rows are pinned, the pins are an old plan, and the search starts from that.
        old_plan = any(each is not None and np.mean(each >= 0) > 0.5 for each in pins)
        if old_plan or self.settings.starts or (problem.opening is not None and problem.request.allow_empty):
            return False
        return (self.several_sums or self.n_items >= limits.guided_cluster * k) and k <= limits.guided_clusters

    @property
    def rounds_well(self) -> bool:
        """Whether the engine's labels are a better start than its centres alone."""
        return (
            self.countable
            or self.several_sums
            or self.n_items >= self.thresholds.packed_cluster * self.problem.request.n_clusters
        )

    @property
    def engine_has_best_bound(self) -> bool:
        """Whether the engine's bound beats that on items. It is exact under sizes, and knows of closed clusters."""
        request = self.problem.request
        suits = (self.countable or request.closable) and request.n_clusters <= self.thresholds.priced_clusters
        return self.on_sums and suits and not self.problem.featureless and not self.unpriced
