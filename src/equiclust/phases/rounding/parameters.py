"""The tuned numbers of rounding. `RoundingParameters` holds them all, and a `Rounder` hands out its parts."""

from dataclasses import dataclass, field

from equiclust._parameters import Parameters, fraction
from equiclust.phases.dual.parameters import DualParameters


@dataclass(frozen=True)
class CoreParameters(Parameters):
    """How large a core is, and how well it is solved. A core's *scale* multiplies its width and its quotas."""

    width: float = 4.0  # In units of ε. The smoothed assignment gives an option beyond it under 2% of its row.
    rows_per_cell: float = 4.0  # Each cell can gain or lose this many rows, which covers the rounding of its count.
    many_rows: int = 5_000_000  # Beyond this, the width shrinks in proportion, so that the core fits in memory.
    most_narrowing: float = 30.0  # It shrinks by at most this factor, or it would be narrower than the prices' error.
    few_costs: int = 4000  # Up to this many rows × centres, the core takes every option and needs no prices.
    # With more classes, those with a row or two for each cluster have no quota below `remote_scale`. A quota would put
    # all of their rows into the linear program.
    many_classes: int = 300
    # A block whose part of a cell's quota is less than one row offers a row by chance. Together the blocks offer this
    # many times the quota, so that the rows nearest to a remote cell are likely to be among them.
    oversampling: float = 64.0
    most_oversampled: int = 50  # With more classes or centres than this, oversampling would make the core too large.
    exits: int = 4  # After the first core, rows that may have to leave a cluster get this many options.
    widening: float = 4.0  # The scale starts at 1, and grows by this factor while the core has no good solution.
    remote_scale: float = 16.0  # A core that fails at this scale lacks remote rows, and not just a few near ones.
    largest_scale: float = 4096.0  # Beyond this, the scale is squared, and any valid flow is taken.
    # A core lacks options if its soft rules cost this fraction of the objective more than the prices predict.
    overpayment: float = fraction(1e-4)
    counts_gap: float = fraction(1e-5)  # Where sizes were chosen by a heuristic, counts need be no nearer to optimal.
    unpriced_smoothing: float = fraction(1e-3)  # Where no prices are sought, ε is this fraction of a row's cost.
    quick_costs: int = 2_000_000  # A pass over this many costs takes milliseconds, and is made even if time is up.
    rescue_gap: float = fraction(1e-4)  # A branch and bound after a failed dive stops at this gap.
    rescue_nodes: int = 100  # It also stops after this many nodes, since other sizes can be tried instead.


@dataclass(frozen=True)
class ScalingParameters(Parameters):
    """When a minimum-cost flow turns to cost scaling, and on which grids."""

    few_options: int = 2000  # A smaller flow ends soon whatever its prices.
    phases_per_check: int = 8  # Progress is measured over this many phases.
    most_checks_left: int = 16  # Scaling takes over if, at that rate, the flow would outlast this many more checks.
    first_quantile: float = fraction(0.9)  # The first grid is this quantile of the reduced costs, so most paths tie.
    refinement: int = 8  # Each grid is this many times finer than the last.
    kept_steps: int = 4  # It sees the options within this many steps of the last grid. Prices seldom move further.
    items_per_cell: int = 4  # With this few items left for each cell, the exact flow is quick.


@dataclass(frozen=True)
class RepairParameters(Parameters):
    """How penalties grow, and how long a repair goes on."""

    first_penalty: float = 0.03  # For a typical copy's excess, in median reduced costs. Cheap moves are tried first.
    growth: float = 1.02  # Each sweep's rise over the last one's. Old penalties fade against new ones in 50 sweeps.
    fixed_charge: float = 0.3  # Breaking a hard rule at all counts as this much of a copy, so small excesses go too.
    most_sweeps: int = 1600  # By then the penalties have outgrown any cost by many orders of magnitude.
    sweeps_per_call: int = 20  # The clock is read between calls of the kernel.
    polishing_sweeps: int = 20  # Once the hard rules hold, at most this many further sweeps lower the objective.
    most_visits: int = 5_000_000  # The options that may be visited in all, which bounds the work on a large core.


@dataclass(frozen=True)
class DiveParameters(Parameters):
    """How a linear program's solution is made whole."""

    presolved_counts: int = 2000  # With this many counts most rules are slack, and HiGHS's presolve pays.
    # A repair is tried at the start and after these steps, and the dive ends with the last. One repair takes as long
    # as many steps.
    repair_steps: tuple[int, ...] = (4, 16, 64)
    most_failures: int = 2  # A dive that has no valid flows yet ends after this many failed repairs.
    # A step fixes the bulkiest divided item, and those that have at least this fraction of its bulk.
    similar_bulk: float = fraction(0.7)
    repair: RepairParameters = field(default_factory=RepairParameters)


@dataclass(frozen=True)
class SizeParameters(Parameters):
    """How the clusters' sizes are chosen under shares."""

    # The steps from the relaxed sizes towards sizes that are known to work, taken while no whole counts are found.
    blends: tuple[float, ...] = (0, 0.003, 0.01, 0.03, 0.1, 0.3, 0.6, 1)
    good_gap: float = fraction(3e-4)  # If the nearest sizes leave a wider gap, linear programs compare other sizes.
    most_options: int = 20_000  # On a larger core, those programs take too long.
    work: int = 400_000  # Options × programs in all. The smallest clusters, where a size matters most, come first.
    wide_gap: float = fraction(0.05)  # If the nearest sizes leave this gap, a better choice can save about 1%.
    effort_if_wide: int = 8  # The core and the work may then be this many times as large.
    window_fraction: float = fraction(1 / 3)  # The sizes that are compared lie within this fraction of the relaxed one.
    window_rows: int = 150  # They also lie within this many rows, which is about one more member of a group of 1%.
    promising: int = 4  # A cluster tries this many sizes of least estimated loss, beside the nearest on each side.
    small: float = fraction(0.25)  # A cluster below this fraction of the mean size may change by as much of itself.
    most_moving: int = 40  # It may change by at most this many rows, which keeps the core small.


@dataclass(frozen=True)
class PackingParameters(Parameters):
    """How hard a packing is sought."""

    # Cores of these scales are tried in turn, until one has a fractional solution. An attempt with a margin starts at
    # the second, and the last two are never rejected for what their soft rules pay.
    scales: tuple[float, ...] = (2, 8, 32, 1024)
    # The room that the relaxation leaves inside each bound, in typical rows, at each attempt. Where many neighbours
    # are all at their bounds, whole rows fit only if each has some to spare.
    margins: tuple[float, ...] = (0, 0.25, 1, 3)
    most_of_room: float = fraction(0.5)  # A margin takes at most this part of the room that an even division leaves.
    rows_per_cluster: int = 60  # With fewer, margins and pinned sizes cost more than they help.
    good_gap: float = fraction(2e-3)  # Another attempt is made if a packing costs this much more than its relaxation.
    dive_gap: float = fraction(1e-4)  # A dive ends at a packing that is this near to the relaxation.
    options: int = 10_000  # A core with more options for each unit of its scale, up to the second scale, is thinned.
    options_per_cluster: int = 100  # Each cluster adds this many, so that all keep some to trade.
    left_free: float = fraction(0.2)  # Thinning keeps this fraction of that limit, since ties make HiGHS slow.
    branching_scale: float = 32.0  # Branch and bound starts on a core of this scale, which is then squared.
    branching_nodes: int = 200  # A core that lacks some options proves nothing, so its search ends after this many.
    overdue_seconds: float = 0.3  # A repair gets this long once the run is overdue.


@dataclass(frozen=True)
class RoundingParameters(Parameters):
    """All tuned numbers on the way from prices to whole rows."""

    dual: DualParameters = field(default_factory=DualParameters)
    core: CoreParameters = field(default_factory=CoreParameters)
    scaling: ScalingParameters = field(default_factory=ScalingParameters)
    dive: DiveParameters = field(default_factory=DiveParameters)
    sizes: SizeParameters = field(default_factory=SizeParameters)
    packing: PackingParameters = field(default_factory=PackingParameters)


# The default argument of the entry points that other packages call.
DEFAULT_ROUNDING = RoundingParameters()
