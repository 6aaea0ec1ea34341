"""The phase that ends a small problem on items in an exact method."""

from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np

from equiclust._parameters import Parameters, fraction
from equiclust._run import OutOfTime, Run
from equiclust.model.item_costs import ItemCosts, costs_in_clusters
from equiclust.model.items import Items
from equiclust.model.partition import Partition, best_of, recentred
from equiclust.model.problem import Problem
from equiclust.model.solution import Solution
from equiclust.phases.base import Budget, Outcome, Phase, Status
from equiclust.phases.exact_items.enumeration import Choices, enumerate_partitions
from equiclust.phases.exact_items.program import ItemProgram, Limits
from equiclust.phases.gap.item_prices import ItemPriceParameters, best_prices
from equiclust.phases.presolve.items import items_of


@dataclass(frozen=True)
class ExactParameters(Parameters):
    """The limits on the exact methods. A problem's *size* is its items and soft pairs, times its labels."""

    enumerated: int = 100_000  # Up to this many items × labels, the phase runs and may try every partition.
    rescued: int = 4000  # Up to this size, an integer program seeks valid labels where none are known.
    rescue_nodes: int = 2000  # Each solve of that program ends after this many nodes.
    rescue_seconds: float = 5.0  # Nodes do not bound HiGHS's work at the root, so the clock must.
    improved: int = 1500  # Up to this size, a program tries to improve valid labels even without `exact=True`.
    improve_nodes: int = 100  # Since it was not asked for, it ends after this many nodes.
    improved_pairs: int = 200  # At most this much of its size may be soft pairs, whose relaxation is weak.
    gap: float = fraction(1e-4)  # It also ends this near to its bound.
    rounds: int = 12  # The most times that a program is solved again with further cuts for `Connected`.
    exact_rounds: int = 10_000  # The same under `exact=True`.
    well_scaled: float = 1e6  # HiGHS's bound is used only if no amount is more than so many times another.
    # Better prices let the enumeration drop more partitions, so no gap is small enough to end their ascent.
    prices: ItemPriceParameters = field(default_factory=lambda: ItemPriceParameters(good_gap=0.0))


@dataclass(frozen=True)
class ExactItems(Phase):
    """Finds valid labels or proves that there are none. Given valid ones, it seeks the best for their centres."""

    name = "exact"
    parameters: ExactParameters = field(default_factory=ExactParameters)

    def supports(self, problem: Problem) -> bool:
        return Items.fit_in_memory(problem)

    def run(self, problem: Problem, solution: Solution | None, budget: Budget) -> Outcome:
        items, run = items_of(problem), budget.run
        if solution is None or solution.labels is None or len(items) * items.n_labels > self.parameters.enumerated:
            return Outcome.of(solution)
        start = Partition.of(items, items.item_labels(solution.labels), solution.centers)
        costs = costs_in_clusters(items, start.centers, slice(None))
        with suppress(OutOfTime):
            if not solution.valid:
                return self._rescued(start, costs, run)
            found = self._proved(start, costs, run) if budget.settings.exact else self._improved(start, costs, run)
            if found is not None and not problem.score(found.labels, found.centers, run).broken:
                return Outcome.of(found.after(solution))
        return Outcome.of(solution)

    def _rescued(self, start: Partition, costs: ItemCosts, run: Run) -> Outcome:
        """Any valid labels, or a proof that there are none.

        Where centres may move, an item that is out of their reach now proves nothing. Such items are then only
        penalised, so the labels found may be valid only at other centres.
        """
        items, resources = start.items, start.items.resources
        given = len(items.problem.space.fixed) == items.n_clusters
        barred = costs.barred if given else _barred_by_pins(items)
        ranges = resources.ranges_at(start.centers) if given else (resources.low, resources.high)
        alike = items.symmetric and items.outside is None and not barred.any() and ranges[0] is resources.low
        # Among labels that keep the other rules, those with the fewest items out of reach come first.
        penalised = costs.costs + (costs.barred & ~barred) * (costs.costs.max() or 1.0) * len(items)
        tried = enumerate_partitions(
            items, Choices(np.where(barred, np.inf, 0.0), penalised, np.inf, *ranges, alike), run
        )
        if tried is not None and tried.labels is None:
            listed = " and ".join(map(repr, items.problem.request.constraints)) or "the pairs that the matrix forbids"
            cause = (
                f"No division of the {len(items.rows):,} rows into {items.n_clusters:,} clusters meets {listed}: "
                "every one was tried. Change k, or loosen the constraints."
            )
            return Outcome(Status.INFEASIBLE, None, cause)
        labels = None if tried is None else tried.labels
        if labels is None and _size(items) <= self.parameters.rescued and can_state(items):
            seconds = min(self.parameters.rescue_seconds, run.until_overdue / 2)
            limits = Limits(self.parameters.rescue_nodes, self.parameters.rounds, 0.0, seconds, first=True)
            costs = costs._replace(costs=penalised, barred=barred)
            found = ItemProgram(items, start.centers, costs, run).solve(limits)
            labels = None if found is None else found.labels
        if labels is None:
            return Outcome(Status.UNSOLVED)
        solution = Partition.of(items, labels, recentred(items, labels, start.centers, run)).solution()
        broken = solution.score.broken or items.problem.score(solution.labels, solution.centers, run).broken
        return Outcome.of(replace(solution, score=solution.score._replace(broken=broken)))

    def _improved(self, start: Partition, costs: ItemCosts, run: Run) -> Solution | None:
        items, limits = start.items, self.parameters
        pairs = _size(items) - len(items) * items.n_labels
        too_large = _size(items) > limits.improved or pairs > limits.improved_pairs
        if too_large or items.relations.connected or run.expired():
            return None
        program = ItemProgram(items, start.centers, costs, run)
        found = program.solve(Limits(limits.improve_nodes, 1, limits.gap, run.remaining))
        if found is None:
            return None
        return Partition.of(items, found.labels, recentred(items, found.labels, start.centers, run)).solution()

    def _proved(self, start: Partition, costs: ItemCosts, run: Run) -> Solution | None:
        """The optimum for these centres: by trying every partition that could be cheaper, or else by HiGHS."""
        items, resources, objective = start.items, start.items.resources, start.score.objective
        if not items.soft and items.problem.opening is None and items.problem.quotas is None:
            prices, bound = best_prices(start, None, self.parameters.prices, run)
            priced = np.where(costs.barred, np.inf, costs.costs + resources.amounts @ prices.T)
            reduced, cutoff = priced - priced.min(axis=1, keepdims=True), objective * (1 + 1e-9) - bound
            choices = Choices(reduced, costs.costs, cutoff, *resources.ranges_at(start.centers), False)
            tried = enumerate_partitions(items, choices, run)
            if tried is not None and tried.labels is not None:
                best = Partition.of(items, tried.labels, start.centers).solution()
                return replace(best, bound=best.objective, score=best.score._replace(broken=0))
        limits = Limits(None, self.parameters.exact_rounds, 0.0, run.remaining)
        found = ItemProgram(items, start.centers, costs, run).solve(limits) if can_state(items) else None
        if found is None:
            return None
        best = best_of(start, Partition.of(items, found.labels, start.centers)).solution()
        amounts = np.abs(resources.amounts.data)
        trusted = amounts.max(initial=1) <= self.parameters.well_scaled * amounts.min(initial=1)
        return replace(best, bound=min(found.bound, best.objective) if trusted else 0.0)


def _size(items: Items) -> int:
    relations = items.relations
    soft_pairs = (
        len(relations.soft_apart.item) + len(relations.soft_together.item) + len(relations.clauses.entries.item)
    )
    return (len(items) + soft_pairs) * items.n_labels


def can_state(items: Items) -> bool:
    """Whether `ItemProgram` can state every rule. It cannot state a soft `Connected`."""
    return items.relations.connected is None or items.links.neighbors is not None


def _barred_by_pins(items: Items) -> np.ndarray:
    pins, barred = items.relations.pins, np.zeros((len(items), items.n_labels), bool)
    np.logical_or.at(barred, pins.item[pins.hard], pins.other[pins.hard, None] != np.arange(items.n_labels))
    return barred
