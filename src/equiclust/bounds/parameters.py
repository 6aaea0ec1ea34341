"""The tuned numbers of the bounds. They decide how much is proved and how soon, and never whether a bound is true."""

from dataclasses import dataclass, field

from equiclust._parameters import Parameters, fraction
from equiclust.bounds.lagrangian.pricing import N_AXES
from equiclust.coresets.parameters import CellParameters
from equiclust.phases.assignment.parameters import AssignmentParameters
from equiclust.phases.sampled.finalists import CenterSearchParameters

# The costs that are held at once (64 MB).
TABLE_COSTS = 2**23


@dataclass(frozen=True)
class MethodLimits(Parameters):
    """The sizes at which each method stops paying within the default half a minute, and the methods' parts of it."""

    few_axes: int = 6  # Boxes grow exponentially with the axes. Up to this many, they prove the most.
    most_axes: int = N_AXES  # With more, boxes are used only on `few_axes` principal axes.
    many_rows: int = 2**17  # With more, boxes are too slow to halve to the end, and the rows are summarised first.
    cells: int = 2**15  # The size of that summary.
    cells_at_sites: int = 2**12  # The same at sites, where every cell meets every site.
    cells_per_class: int = 64  # Cells are divided by class only if each class gets this many. Fewer are too wide.
    fallback_cells: int = 512  # The size of the semidefinite program on cells, where it is only a fallback.
    many_pairs: int = 2**28  # A pass over this many pairs of a row and a site takes seconds.
    most_pairs: int = 2**32  # A pass over this many takes a minute.
    held_values: int = 8 * TABLE_COSTS  # The most values that a relaxation may hold for the rows' features or costs.
    held_centers: int = 8  # It holds each row's costs at this many centres for each cluster.
    rows_for_cuts: int = 512  # Up to this many rows, cutting planes have time to beat the boxes on few axes too.
    likeliest: float = fraction(0.9)  # The part of the time left for the method that is likeliest to prove the most.
    likely: float = fraction(0.5)  # The part for a method that might prove the most.
    fallback: float = fraction(0.15)  # The part for a method that only stands in if those fail.


@dataclass(frozen=True)
class GroupWeighting(Parameters):
    """How the groups' multipliers are chosen under `WorstGroup`. Any choice gives a true bound."""

    steps: int = 15  # Each moves the centres once or twice. A handful of groups need about ten.
    time_share: float = fraction(0.15)  # They may take this part of the time that is left.
    by_size: float = fraction(0.02)  # This part follows the groups' sizes, as nearly weightless rows are hard to price.
    # Other labels may suit the multipliers better than the guide's do, so they are also tried these parts of the way
    # back towards the groups' sizes.
    drawn_back: tuple[float, ...] = (0.0, 0.5, 1.0)
    first_share: float = fraction(0.75)  # The part of the time for each try but the last.


@dataclass(frozen=True)
class RuleLimits(Parameters):
    """How many rules and classes the pricing of a centre can afford."""

    # Each centre has a multiplier for each rule. Beyond both of these limits they would not fit in memory.
    many_rules: int = 256
    most_rules_by_rows: int = 2**23
    most_kinds: int = 12  # Each set of bounds is priced apart, so with more every cluster gets the loosest.
    most_load_classes: int = 512  # The classes that loads may be sorted into. Pricing takes time for each.
    most_cannot_links: int = 128  # Each is a rule, and makes classes of its rows.


@dataclass(frozen=True)
class AscentParameters(Parameters):
    """How the prices are sought. ε is the smoothing, as a part of a row's mean cost, and is halved at each stall."""

    first_epsilon: float = 0.2
    last_epsilon: float = 0.002  # Below this, smoothing costs the bound less than a proof's own slack does.
    first_premium: float = 0.3  # At first, each cluster's rows pay this many mean cluster costs beyond their own.
    center_smoothing: float = 0.1  # The smoothing of the choice among centres, in ε × a cluster's mean cost.
    negligible: float = 9.0  # A centre this many of those smoothings above the last open one is not in the gradient.
    steps: int = 12  # L-BFGS steps in a round. With more, the prices adapt to the pool and not to all centres.
    backtracks: int = 5  # Tries for each step.
    memory: int = 20  # The steps that L-BFGS remembers.
    first_step: float = 0.1  # The length of a step with nothing to remember, in ε.
    least_trust: float = 0.02  # In a round a price moves by at most ε + this, times its scale.
    least_gain: float = 0.01  # A round that gains less than this × ε × the cost is idle.
    patience: int = 2  # So many idle rounds are a stall.
    least_pool: int = 256  # The centres in a first pool, where memory allows.
    pool_per_cluster: int = 16  # It grows with k, since a centre that it misses costs the bound k times.
    pool_per_row: int = 8  # A few rows have no use for more centres than this.
    tasks: int = 4  # A pool is priced in this many tasks, which keeps that many cores busy.


@dataclass(frozen=True)
class Proving(Parameters):
    """When the prices are proved at every centre, and for how long the ascent goes on."""

    ascent_share: float = fraction(1 / 3)  # Of the time left, where proofs are costly. A proof cut short is far weaker.
    most_rounds: int = 400  # The most rounds of the ascent between two full proofs.
    first_round: int = 4  # Proofs on the way start at this round, and come each time that the rounds double.
    hopeful_effort: float = 2.0  # One that could reach what is wanted may take this many times the rounds so far.
    cautious_effort: float = 0.25  # One that only makes sure of some bound may take this many times.
    near_enough: float = fraction(0.001)  # No new ascent starts this near to the cost. Proofs have about that slack.
    least_gap_closed: float = fraction(0.05)  # An ascent that closes less of the gap than this is the last.
    surprise: float = fraction(0.003)  # It is not the last if the pool misled it by this part of the cost.
    most_surprises: int = 2  # Even then, only this many more follow.


@dataclass(frozen=True)
class BoxSearch(Parameters):
    """How boxes are halved, and where the search for a new pool starts."""

    slack: float = fraction(0.0005)  # Halving stops this near to the best bound that the prices allow.
    least_slack: float = fraction(1e-4)  # It may go as near as this, if that proves what is wanted.
    pricing_slack: float = fraction(0.02)  # Of what a box's size takes off a cluster's cost. No more is worth a step.
    turn_share: float = fraction(0.25)  # Each turn halves this part of the open boxes, worst first.
    least_turn: int = 64  # It halves at least this many, which is work enough for every core.
    boxes_per_round: int = 30  # A round takes as long as pricing this many boxes for each centre in the pool.
    # The starts for a new pool, as parts of it. A row's stake is its weight × price.
    top_share: float = fraction(1 / 16)  # The rows with the highest stakes.
    drawn_share: float = fraction(1 / 4)  # Rows drawn by stake.
    shifted_share: float = fraction(1 / 4)  # Centres of the last pool, moved part of the way towards those rows.
    lowest_share: float = fraction(1 / 2)  # The last pool's centres of lowest reduced cost.
    lloyd_steps: int = 2  # Each start takes this many steps. The next round goes on from there.


@dataclass(frozen=True)
class SiteSearch(Parameters):
    """Where a new pool comes from, if the sites are too many to price in every round."""

    table_costs: int = TABLE_COSTS  # Up to this many sites × rows, all costs are held and every site is priced.
    drawn: int = 2  # Random sites for each centre in the pool.
    remote: float = fraction(0.25)  # The sites of the rows with the highest prices, as a part of the pool.
    sites_per_round: int = 16  # A round takes as long as pricing this many sites for each centre in the pool.


@dataclass(frozen=True)
class Guiding(Parameters):
    """When prices are sought on a sample, and how they reach the other rows."""

    sample_rows: int = 2**14  # With more, the ascent would not end in half a minute.
    fewest_rows: int = 2**16  # With fewer, the ascent on all rows proves more in the same time.
    neighbors: int = 4  # A row's price is the mean of this many sampled rows', which evens out the sample's noise.


@dataclass(frozen=True)
class Separation(Parameters):
    """Which cutting planes are added, and how well the matrix is projected on them."""

    new_per_row: int = 20  # A round adds this many of each row's most violated cuts. More only repeat each other.
    most_per_row: int = 150  # This limits all cuts together, so that a step stays cheap.
    neighbors: int = 192  # A row's triangles are sought among a sample of this many, as the work is their square.
    least_violation: float = 1e-3  # As a part of the row's diagonal entry. Smaller ones are the solver's own error.
    sweeps: int = 2  # Over the cuts in each step. The multipliers change little from one step to the next.


@dataclass(frozen=True)
class Admm(Parameters):
    """How the multipliers are sought. None of this bears on the proof."""

    most_rows: int = 2048  # A matrix then takes 200 MB a thread, and its eigenvalues a second that nothing interrupts.
    most_clusters: int = 100  # With more, the rank is so high that a single step takes as long.
    most_rules: int = 32  # Each takes a pass over the matrix.
    over_relaxation: float = 1.6  # The usual value for ADMM.
    spare_vectors: int = 8  # Eigenvectors that are followed beyond those in use, so that the rank can grow.
    check_every: int = 20  # Steps between two estimates of the bound, each of which may also rebalance the penalty.
    most_steps: int = 3000  # For one set of inequalities.
    imbalance: float = 3.0  # The ratio of the residuals at which the penalty is doubled or halved.
    single_precision_range: float = 1000.0  # float32 serves while the objective's norm is within this many costs.
    before_cuts: float = 10.0  # The first cuts come once the bound has settled to this many times the tolerance.
    steps_between_cuts: int = 100  # Enough for the matrix to feel the last cuts, so that the next ones are new.
    # Cutting ends once `cut_patience` rounds together have closed less than `least_gap_closed` of the gap.
    cut_patience: int = 5
    least_gap_closed: float = fraction(0.01)
    fixed_center_weight: float = 50.0  # In mean clusters. A heavier centre gives way less, but converges more slowly.
    separation: Separation = field(default_factory=Separation)


@dataclass(frozen=True)
class Folding(Parameters):
    """How large the folds are. Larger ones prove more, but from some size on they take longer for each row."""

    sizes: tuple[int, ...] = (256, 512, 768, 1024, 1536, 2048)  # In rows. The last is `Admm.most_rows`.
    rows_per_cluster: int = 6  # A fold with fewer says little about k clusters.
    shared: float = fraction(0.2)  # The part of a fold that holds the remotest rows, which all folds share.
    steps: int = 120  # The ADMM steps that a fold should have time for. They come within about 1% of its bound.
    steps_given_up: float = fraction(0.7)  # Failing that, a larger size needs this part of the most that any size has.
    fewest_steps: int = 30  # A size with time for fewer is not tried.
    trial_steps: int = 8  # The steps that are timed to choose a size.
    proof_share: float = fraction(0.2)  # The part of a fold's time that is kept for its eigenvalues.
    tolerance: float = fraction(1e-3)  # A fold ends early once its bound moves by less than this part of its cost.
    modest_aim: float = fraction(0.8)  # The part of the cost that the smallest folds prove on easy data.
    modest_steps: int = 480  # They are tried first only if there is time for this many steps in each.
    rows_per_cell: int = 4  # In the tree that orders the rows. Neighbours in that order go to different folds.
    anchors: int = 24  # Wide rows are ordered by their distances to this many anchors.
    pilot_rows: int = 512  # Those are drawn from this many rows.


@dataclass(frozen=True)
class Stopping(Parameters):
    """When a semidefinite program is of no more use, in parts of the guide's objective."""

    tolerance: float = fraction(1e-4)  # It goes on until its bound moves by less than this.
    tolerance_on_cells: float = fraction(1e-3)  # On cells, the bound is too rough to be worth more.
    least_gap: float = fraction(0.005)  # It is not started to close a smaller gap.


@dataclass(frozen=True)
class SetSampling(Parameters):
    """How many sets of centres are drawn, and how."""

    descents: int = 48  # Each starts from the best of a few sets.
    sets_per_descent: int = 4  # Scoring a set takes far less than a descent.
    draws: int = 64  # Rows that are drawn for each centre.
    subset: int = 8  # The centre is that of this many of them, which lie near each other.
    least_gain: float = fraction(1e-4)  # A result is assigned on all rows if it beats the best by this part.
    most_prices: int = 200_000  # With more classes × k², pricing the classes is too slow, and only sizes are kept.
    most_classes: int = 4000  # The same holds with more classes than this.
    search: CenterSearchParameters = field(default_factory=CenterSearchParameters)


@dataclass(frozen=True)
class ProofTimes(Parameters):
    """How the time of a guaranteed fit is shared between the bound, the enumeration and the sampled sets."""

    patience: float = 60.0  # Seconds for the proof, where no time limit is set.
    few_rows: int = 2000  # With more rows, no list can be finished.
    bound_share: float = fraction(0.6)  # The bound's part of the time where a list could be finished.
    bound_share_alone: float = fraction(0.9)  # Its part where none could.
    enumeration_share: float = fraction(0.8)  # Of the time that the bound leaves. The rest is for sampled sets.


@dataclass(frozen=True)
class Polishing(Parameters):
    """The Lloyd steps on a better clustering that turns up during a proof."""

    tolerance: float = fraction(1e-5)  # They end when one gains less than this part of the cost.
    steps: int = 30  # They also end after this many.


@dataclass(frozen=True)
class BoundParameters(Parameters):
    """Every tuned number of the bounds. The last four parts serve only `algorithm="guaranteed"`."""

    limits: MethodLimits = field(default_factory=MethodLimits)
    stopping: Stopping = field(default_factory=Stopping)
    weighting: GroupWeighting = field(default_factory=GroupWeighting)
    cells: CellParameters = field(default_factory=CellParameters)
    rules: RuleLimits = field(default_factory=RuleLimits)
    ascent: AscentParameters = field(default_factory=AscentParameters)
    proving: Proving = field(default_factory=Proving)
    boxes: BoxSearch = field(default_factory=BoxSearch)
    sites: SiteSearch = field(default_factory=SiteSearch)
    guiding: Guiding = field(default_factory=Guiding)
    admm: Admm = field(default_factory=Admm)
    folding: Folding = field(default_factory=Folding)
    times: ProofTimes = field(default_factory=ProofTimes)
    sampling: SetSampling = field(default_factory=SetSampling)
    assignment: AssignmentParameters = field(default_factory=AssignmentParameters)
    polishing: Polishing = field(default_factory=Polishing)


# Only for the defaults of the functions that other packages call.
DEFAULT_BOUNDS = BoundParameters()
