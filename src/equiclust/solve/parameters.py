"""The tuned numbers of a whole fit. The plan holds one `PlanParameters`, and hands each phase its part."""

from dataclasses import dataclass, field

from equiclust._parameters import Parameters, fraction
from equiclust.bounds.parameters import BoundParameters
from equiclust.phases.assignment.parameters import AssignmentParameters
from equiclust.phases.construct.k_center import KCenterParameters
from equiclust.phases.exact_items.phase import ExactParameters
from equiclust.phases.gap.item_prices import ItemPriceParameters
from equiclust.phases.local_search.parameters import SearchParameters
from equiclust.phases.presolve.radii import BisectionParameters
from equiclust.phases.presolve.radius_bound import RadiusBoundParameters
from equiclust.phases.sampled.group_costs import ClassSampling
from equiclust.phases.sampled.leaving_out import LeavingOutParameters
from equiclust.phases.sampled.pipeline import EngineParameters
from equiclust.solve.traits import Thresholds


@dataclass(frozen=True)
class StepParameters(Parameters):
    """What the plan gives the steps that do not get the whole effort, or all the time that is left."""

    as_if_hard_time: float = fraction(0.5)  # If the hard rules cannot be met, the soft ones need the other half.
    polish_effort: float = fraction(0.5)  # A local search from good labels needs less than one from nothing.
    alike_effort: float = fraction(0.3)  # Dealing has already made the clusters nearly alike.
    guide_effort: float = fraction(0.3)  # Where the engine only gives the local search a start, rough centres do.
    guide_time: float = fraction(0.4)  # Most of the time is then kept for the local search.


@dataclass(frozen=True)
class NumberParameters(Parameters):
    """How the number of clusters is chosen. A share of the time is a part of what is left."""

    single_steps: int = 3  # This many numbers are tried in a row, before the steps between them begin to double.
    skipped: int = 24  # If no number that was tried works, up to this many of those between them are tried too.
    time_share: float = fraction(0.5)  # The most for one attempt to find valid labels.
    # Under opening costs, one search with every site open chooses which to close, if there are at most this many.
    closable_sites: int = 256
    trial_effort: float = fraction(0.2)  # With more sites, numbers are compared by trials with this part of the effort.
    least_trial_effort: float = 0.1  # No trial gets less than the least effort that a user can ask for.
    trial_time_share: float = fraction(0.25)  # The most for one trial. There are more trials than attempts.


@dataclass(frozen=True)
class RadiusParameters(Parameters):
    """The search for the least radius. A share of the time is a part of what is left when that stage begins."""

    bisection: BisectionParameters = field(default_factory=BisectionParameters)
    bound: RadiusBoundParameters = field(default_factory=RadiusBoundParameters)
    k_center: KCenterParameters = field(default_factory=KCenterParameters)

    first_effort: float = fraction(0.1)  # The first labels need only be valid, so they get this part of the effort.
    trial_effort: float = fraction(0.3)  # A search at one radius gets this part.
    last_effort: float = fraction(0.2)  # Few moves stay within the least radius, so the last search gets less.
    tolerance: float = fraction(4e-3)  # The bisection by local searches ends once its range is this narrow.
    exact_tolerance: float = fraction(1e-7)  # One whose steps prove what they rule out goes on to this range.
    remote_items: int = 300  # The cover and the bound start from at least this many items that are far apart.
    remote_items_per_center: int = 4  # With many centres, they start from this many for each.
    remote_distances: float = 2e8  # Finding those items may take this many distances, but k + 1 are always found.
    most_given_costs: int = 2**25  # The engine is used for given centres if rows × centres is at most this.
    exact_size: int = 400  # If items × given centres is at most this, a radius that a search missed is settled exactly.
    first_time: float = fraction(0.2)  # The share of the time for the first labels.
    cover_time: float = fraction(0.4)  # The share for the cover, or at given centres for the engine.
    bound_time: float = fraction(0.3)  # The share for the bound.
    trials_time: float = fraction(0.7)  # The share for the bisection by local searches.


@dataclass(frozen=True)
class MultiplierParameters(Parameters):
    """How the groups' multipliers move under `WorstGroup`.

    A step adds to each multiplier's logarithm its rate times the fraction by which its group's mean cost is above the
    average.
    """

    # A multiplier never falls below this part of its group's share of the weight, so the total cost breaks ties.
    floor: float = fraction(2e-3)
    near_floor: float = 1.5  # Rescaling lifts a multiplier off its floor, so one within this factor counts as on it.
    first_rate: float = 8.0  # A group's mean cost falls by only a few per cent when its multiplier doubles.
    small_cluster_rate: float = 1.5  # The centres of small clusters follow a multiplier much more closely.
    rise: float = 1.7  # A rate rises by this factor while its group stays on one side of the average.
    fall: float = fraction(0.4)  # It falls by this factor when the group crosses to the other side.
    longest_step: float = 1.2  # With longer steps, centres move away from groups that soon need them again.
    center_steps: int = 100  # The most steps that move the centres of fixed labels. They read only a table of sums.
    center_tolerance: float = fraction(1e-5)  # Those steps end when the worst mean is this near the average.
    most_sums: int = 2**20  # They are skipped if that table, of classes × clusters × features, would be larger.


@dataclass(frozen=True)
class WorstGroupParameters(Parameters):
    """How long the groups are reweighed. `solve.worst_group` says what a search and a round are."""

    multipliers: MultiplierParameters = field(default_factory=MultiplierParameters)
    sample: ClassSampling = field(default_factory=ClassSampling)

    searches: int = 3  # The most searches after the first. It is multiplied by the square root of the effort.
    search_effort: float = fraction(0.6)  # Each of those has this part of the effort.
    search_time: float = fraction(0.4)  # A search may take this part of the time that is left.
    search_gain: float = fraction(2e-3)  # The searches end when one gains less than this fraction.
    mixture_gain: float = fraction(0.02)  # But they go on while a mixture of the solutions so far would gain this much.
    last_search: float = fraction(0.375)  # No search begins after this part of a time limit.

    engine_rounds: int = 40  # The most rounds after each search. Five groups take about 25 to come within `tolerance`.
    patience: int = 8  # Rounds end after this many in a row have gained nothing.
    tolerance: float = fraction(2e-4)  # They also end when the worst mean is this near the average, and has settled.
    last_round: float = fraction(0.75)  # After this part of a time limit, only the bound is still sought.
    final_rounds: int = 3  # The most rounds at the final centres of a fit, which give the bound.
    bound_rounds: int = 3  # The most further rounds that serve only the bound.

    # Where the engine sees every rule, the multipliers are found on a sample and corrected on all rows.
    sampled_rounds: int = 24  # The most rounds on the sample before the first correction. Later ones get fewer.
    corrections: int = 3  # The most rounds on all rows.
    correction_tolerance: float = fraction(1e-3)  # Those end when the worst mean is this near the average.
    few_rows: int = 5000  # With fewer rows, single ones show in the means, so `final_rounds` ordinary rounds follow.

    # Elsewhere a round is a local search, which takes far longer.
    item_rounds: int = 8  # The most such rounds after each search.
    item_effort: float = fraction(0.15)  # Each has this part of the effort.
    few_items: int = 1000  # With fewer rows, the number of rounds rises in inverse proportion.
    most_item_factor: float = 2.5  # It rises by at most this factor.


@dataclass(frozen=True)
class PlanParameters(Parameters):
    """The parameters of the plan itself, and then those of each phase."""

    thresholds: Thresholds = field(default_factory=Thresholds)
    steps: StepParameters = field(default_factory=StepParameters)
    number: NumberParameters = field(default_factory=NumberParameters)
    radius: RadiusParameters = field(default_factory=RadiusParameters)
    worst_group: WorstGroupParameters = field(default_factory=WorstGroupParameters)

    assignment: AssignmentParameters = field(default_factory=AssignmentParameters)
    engine: EngineParameters = field(default_factory=EngineParameters)
    leaving_out: LeavingOutParameters = field(default_factory=LeavingOutParameters)
    local_search: SearchParameters = field(default_factory=SearchParameters)
    exact: ExactParameters = field(default_factory=ExactParameters)
    item_bound: ItemPriceParameters = field(default_factory=ItemPriceParameters)
    proof: BoundParameters = field(default_factory=BoundParameters)  # For `algorithm="guaranteed"`.


# Only the entry points of `solve` name this, as the default of their last argument.
DEFAULTS = PlanParameters()
