"""The tuned numbers of the dual ascent. `DualParameters` holds them all, and a `Newton` carries them to the ascent."""

from dataclasses import dataclass, field

from equiclust._parameters import Parameters, fraction


@dataclass(frozen=True)
class TrustRegion(Parameters):
    """How far a step may move each multiplier's prices, in multiples of ε.

    A rare group's price at a remote centre must travel thousands of ε while others barely move, so each has its own
    radius.
    """

    first: float = 8.0  # Rows within a few ε of a tie are the ones that the Hessian sees.
    least_at_start: float = 3.0  # With less, an ascent could not follow centres that have moved.
    # An ascent starts with at most this part of its cluster's mean cost, or the first radius if that is more. After a
    # long step, another of the same length could draw every row into the cluster.
    most_of_cost: float = fraction(0.1)
    least: float = 2.0  # Within this, the quadratic model is always good.
    most: float = 1e12  # This keeps prices finite under rules that cannot be met.
    fell_short: float = fraction(0.3)  # A radius grows if the step used this part of it, and left as much of the slope.
    growth: float = 3.0  # It grows by this factor.
    used: float = fraction(0.1)  # A radius can shrink only if the step used this part of it.
    overshot: float = fraction(0.5)  # It shrinks if the slope has changed sign and is this part of what it was.
    shrinkage: float = 2.5  # This differs from the growth, so that a radius does not alternate between two values.


@dataclass(frozen=True)
class Damping(Parameters):
    """What is added to the Hessian's diagonal: a rule's own residual ÷ its radius.

    That bounds the step where no row is near a tie. It fades as the prices converge, so the last steps are Newton's.
    """

    mean_residual: float = fraction(0.02)  # Rules that hold get this part of the mean residual, to bound their steps.
    weight: float = fraction(1e-8)  # They also get this part of the total weight, for when every residual is 0.
    drift_curvature: float = fraction(1e-3)  # A drift is countered with this part of each cluster's own curvature.
    drift_weight: float = fraction(1e-6)  # This part of the total weight ÷ ε is added, for clusters that share no rows.


@dataclass(frozen=True)
class ResidualScales(Parameters):
    """What residuals are measured against."""

    least_size: float = fraction(1e-3)  # A nearly empty cluster counts as this part of the mean size.
    # Multipliers on rules with room to spare make the dual too low. A loss of ε × weight + `slack_cost` × cost counts
    # as this relative residual.
    slack_residual: float = fraction(0.1)
    slack_cost: float = fraction(0.01)


@dataclass(frozen=True)
class LineSearch(Parameters):
    """How a step that lowered the dual is cut."""

    shortest: float = fraction(0.02)  # A cut keeps at least this part of the step. A shorter one would show nothing.
    longest: float = fraction(0.6)  # It keeps at most this part, so that few cuts are needed.
    most_cuts: int = 4  # The step is then taken as it is, since renewed shortlists can lower the dual all along it.


@dataclass(frozen=True)
class MarginScale(Parameters):
    """The scale of the choices that rows face, to which ε is set. It is the mean cost, with two exceptions.

    In many dimensions centres are much nearer to each other than to their rows, and the scale is the mean margin
    between a row's two best centres. With a long tail, a few clusters bear most of the cost and their ε would blur all
    the others, so the scale is capped by the cost of the usual cluster.
    """

    least_margin: float = fraction(1e-2)  # The margin counts as at least this share of the cost.
    power: float = 0.125  # The usual cost is this power mean over clusters, which outliers and zeros hardly move.
    above_usual: float = 4.0  # The cap, as a multiple of the usual cost.
    least_cap: float = fraction(1e-4)  # The cap lowers the scale to no less than this share of itself.
    no_cost: float = fraction(1e-9)  # A cost below this share of the margin is rounding: rows lie on their centres.


@dataclass(frozen=True)
class EpsilonScaling(Parameters):
    """The numbers that all schedules of ε share. A stage is one ascent at one ε."""

    first_softness: float = 0.1  # The first ε ÷ the mean margin. All neighbouring clusters then share some rows.
    close: float = 1.6  # An ε within this factor of its target stays, so that it need not change at every step.
    first_passes: int = 10  # The passes for each attempt at the first stage.
    rise: float = 8.0  # After a failed attempt ε rises by at least this factor, since prices have far to go.
    most_rises: int = 8  # If that many attempts fail, the rules can hardly be met.
    passes: int = 50  # The passes for each later stage.
    most_stages: int = 40  # This is more than float32 has digits for.
    sharpening: float = 4.0  # The target falls by this factor while many rows are shared, and a floor rises by it.
    tied: float = fraction(0.9)  # If a lower ε leaves this much of the shared weight, the rows are true ties.
    merged: float = fraction(0.45)  # A cluster that shares this much of its weight has merged with another.
    most_separations: int = 6  # The target falls at most this many times to separate merged centres.
    margins: MarginScale = field(default_factory=MarginScale)


@dataclass(frozen=True)
class Sharpness(Parameters):
    """How far ε falls on all rows, and how accurate the prices get. Rows still near a tie make the core problem."""

    rows_near_ties: int = 500  # The softness is this ÷ all rows, so that the core stays a few thousand rows.
    least_softness: float = fraction(1e-4)  # Sharper prices take many more passes, and hardly raise the bound.
    most_softness: float = fraction(2e-3)  # Softer ones would leave a gap of their own on small input.
    # Centres can lie much nearer to each other than is typical. ε then falls further, until the weight that clusters
    # share is at most the sum of the next three.
    shared_rows: int = 1000
    shared_rows_per_count: int = 10
    shared_fraction: float = fraction(4e-4)
    pace: float = 4.0  # ε falls by this factor in each stage.
    dense_class: int = 20_000  # With this many rows in every class for each √k, a lower ε hardly moves the prices.
    dense_pace: float = 32.0  # It then falls by this factor.
    increase: float = 0.003  # The `Accuracy.increase` of each stage.
    final_passes: int = 30  # The most passes of the last ascent.
    # As much weight may be out of place as rounding moves anyway: a little for each cluster, and a part of all rows.
    residual_rows_per_cluster: float = 0.02
    residual_fraction: float = fraction(5e-5)
    residual_rows: int = 50  # Once that part is more than this many rows, it grows at the next, lower rate.
    residual_fraction_of_many: float = fraction(3e-6)
    repricing_passes: int = 12  # After a small change in the rules, this many passes should find the prices again.
    repricing_residual: float = 10.0  # They may leave this many times as much weight out of place.
    # Repricing goes on through this many stages that leave a few rows out of place. Prices that stopped at a high ε
    # would need a core of most rows.
    inaccurate_stages: int = 3


@dataclass(frozen=True)
class ShortlistParameters(Parameters):
    """When rows get shortlists, and how long they keep them.

    A list's width is how far its last centre lies above its first.
    """

    fewest_centers: int = 64  # From here on, lists beat vectorised passes over costs that are too many to keep.
    most_rows: int = 2**20  # Lists take about 300 bytes a row.
    safety: float = 5.0  # A list is in doubt once prices may have closed its width to less than this many ε.
    least_move: float = 10.0  # A list that was never that wide is kept until they may have closed it by this many ε.
    doubtful_share: float = fraction(0.25)  # The lists in doubt are renewed when they are this share of all.
    retry: float = 16.0  # Lists that were narrower than ε are made again when ε has fallen by this factor.
    most_softness: float = 0.15  # Above this ε ÷ the mean margin, rows in many dimensions spread beyond their lists.
    least_margin: float = fraction(0.01)  # That margin counts as at least this share of the mean cost.
    dense_softness: float = 0.3  # Above this ε ÷ the mean margin, narrow lists give way to passes over all centres.
    alike: float = 0.1  # Centres are alike to a row if its costs there differ by less than this much of that margin.
    cover: float = 2.0  # Each centre is listed by at least this many times the rows of a mean cluster.
    most_covered: float = fraction(0.25)  # At most this share of the centres are added to lists for that.
    overshoot: float = 0.3  # Prices at which the lists lose this much of the mean margin have probably overshot.
    most_overshoots: int = 4  # If they stay there for more passes than this, they have not, and the lists are stale.
    checked_rows: int = 512  # This many rows are priced in full, to see their margins and what the lists lose.


@dataclass(frozen=True)
class DualParameters(Parameters):
    """All tuned numbers on the way from costs to prices."""

    trust: TrustRegion = field(default_factory=TrustRegion)
    damping: Damping = field(default_factory=Damping)
    residuals: ResidualScales = field(default_factory=ResidualScales)
    line_search: LineSearch = field(default_factory=LineSearch)
    scaling: EpsilonScaling = field(default_factory=EpsilonScaling)
    sharpness: Sharpness = field(default_factory=Sharpness)
    shortlists: ShortlistParameters = field(default_factory=ShortlistParameters)
