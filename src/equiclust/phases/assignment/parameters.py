"""The tuned numbers of an assignment. `AssignmentParameters` holds them all, and a `Solver` hands out its parts."""

from dataclasses import dataclass, field

from equiclust._parameters import Parameters, fraction
from equiclust.phases.dual.ascent import Accuracy
from equiclust.phases.gap.tightening import GapParameters
from equiclust.phases.presolve.parameters import PresolveParameters
from equiclust.phases.rounding.parameters import RoundingParameters


@dataclass(frozen=True)
class BranchingParameters(Parameters):
    """The limits on a branch and bound that the caller did not ask for. They keep it to about a second."""

    most_costs: int = 150_000  # Rows × centres. On larger input the gap is small, or the program too large.
    options_per_gap: int = 150  # The program may have this many options for each `good_gap` that it could gain.
    most_options: int = 1500  # Beyond this, HiGHS spends the whole second at the root.
    work: int = 20_000  # The most nodes × options.
    most_nodes: int = 500  # Further nodes seldom improve a small program's answer.


@dataclass(frozen=True)
class ClosingParameters(Parameters):
    """How the clusters to close are chosen."""

    most_trials: int = 24  # Closing is tried for this many clusters, each at the price of a relaxation.
    unwanted_weight: float = 0.5  # Centres that draw less weight than this are closed all at once.
    rows_per_cluster: int = 5  # A sample with fewer rows is no guide to which clusters to use.
    single_steps: int = 2  # Where whole rows do not fit, this many clusters are closed one by one, and then half.


@dataclass(frozen=True)
class PenaltyParameters(Parameters):
    """The prices of soft rules. The first two are multiples of the most that a unit of weight costs at any centre."""

    unpriced: float = 1e3  # With no price given, a breach of a thousandth of a row then outweighs any one move.
    highest: float = 1e6  # Beyond this, costs are lost in HiGHS's tolerances, and the best labels hardly differ.
    bound_prices: int = 10  # A bound under soft rules with no price tries up to this many prices for them.
    bound_price_step: float = 8.0  # Each is lower by this factor. Together they span the range of the first two.


@dataclass(frozen=True)
class HardStartParameters(Parameters):
    """When a problem with priced rules on sums is solved with those rules hard too, for a second start."""

    # A rare group's hard share sets a least size, which the search for centres knows. A soft share with a high price
    # has much the same effect on whole rows, and none on divided ones. That shows as a gap wider than this.
    wide_gap: float = fraction(0.01)
    # A hard rule draws centres across the data to where they are needed, where a cheap soft one is just paid for. That
    # is suspected if the prices make up more than this part of the objective.
    much_paid: float = fraction(0.01)
    many_centers: int = 32  # Among fewer centres, the search's swaps make those moves anyway.
    time_share: float = fraction(0.5)  # It takes as long again, so it is not begun after this share of a time limit.


@dataclass(frozen=True)
class AssignmentParameters(Parameters):
    """All tuned numbers on the way from centres to labels and a bound."""

    good_gap: float = fraction(1e-3)  # Labels that are proved within this gap are not worth improving.
    stale_gap: float = fraction(0.01)  # Prices that leave a wider gap at moved centres are found afresh.
    trial_costs: int = 2_000_000  # Advice is tested on up to this many rows × centres, which takes about a second.
    # The ascent that proves a packing impossible. Its steps may double with each pass, so these passes take the prices
    # far beyond any cost unless the bound has a maximum.
    runaway: Accuracy = field(default_factory=lambda: Accuracy(passes=30, increase=1e-6))
    presolve: PresolveParameters = field(default_factory=PresolveParameters)
    rounding: RoundingParameters = field(default_factory=RoundingParameters)
    closing: ClosingParameters = field(default_factory=ClosingParameters)
    penalties: PenaltyParameters = field(default_factory=PenaltyParameters)
    branching: BranchingParameters = field(default_factory=BranchingParameters)
    gap: GapParameters = field(default_factory=GapParameters)
    hard_start: HardStartParameters = field(default_factory=HardStartParameters)


# The default argument of the entry points that other packages call.
DEFAULT_ASSIGNMENT = AssignmentParameters()
