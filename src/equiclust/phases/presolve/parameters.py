"""The tuned numbers of the search for feasible counts, and of the refusals."""

import math
from dataclasses import dataclass, field

from equiclust._parameters import Parameters, fraction
from equiclust._run import Run
from equiclust.phases.rounding.parameters import RoundingParameters


@dataclass(frozen=True)
class AdviceParameters(Parameters):
    """How far advice is sought."""

    seconds: float = 3.0  # A refusal should come at once, so all of the advice gets only this long.
    late_seconds: float = 0.5  # It ends at most this long after the run is overdue.
    trial_share: float = fraction(0.7)  # In this part of the time, settings are tested on the rows themselves.
    branching_seconds: float = 0.2  # A setting whose counts take longer to find is no good advice.
    # The round fractions by which a bound is loosened, or that a tolerance is set to.
    steps: tuple[float, ...] = (0.001, 0.002, 0.005, 0.01, 0.02, 0.05, 0.1, 0.15, *(n / 10 for n in range(2, 10)))
    least_coarse_step: float = fraction(0.01)  # A smaller step would seldom change a bound in whole numbers.
    packing_slack: float = fraction(0.02)  # Rows that must be packed need at least this much room to spare.
    next_counts: int = 5  # This many numbers of clusters are tried one after the other.
    count_factors: tuple[float, ...] = tuple(1.25**power for power in range(1, 40))  # Later ones differ by these.
    most_clusters: int = 10_000  # More would take too long to test.

    @property
    def coarse_steps(self) -> list[float]:
        """The steps for bounds that are restated in whole numbers."""
        return [step for step in self.steps if step >= self.least_coarse_step]


@dataclass(frozen=True)
class PresolveParameters(Parameters):
    """How hard any valid answer is sought before a request is refused or left undecided."""

    next_counts: int = 8  # Where clusters may close, this many numbers of them are tried in turn, and then ever half.
    dealt_columns: int = 4  # Rows are dealt out in the order of this many columns, those with most groups first.
    few_counts: int = 2000  # Up to this many classes × clusters, a linear program finds counts quickly.
    unlimited_seconds: float = 60.0  # A search gets this long if there is no time limit. Otherwise it may use it all.
    brief_seconds: float = 5.0  # It gets this long if the caller has other requests to try, as when k is chosen.
    # The search for counts that leave out the least weight ends after this many nodes. The best counts come from the
    # first few, and later ones only try the clusters in other orders.
    outside_nodes: int = 200
    clique_seeds: int = 20  # A clique is grown greedily from this many of the items with the most cannot-links.
    advice: AdviceParameters = field(default_factory=AdviceParameters)
    rounding: RoundingParameters = field(default_factory=RoundingParameters)

    def seconds(self, run: Run, insist: bool = True) -> float:
        """How long a search for any valid answer may take."""
        seconds = self.unlimited_seconds if math.isinf(run.time_limit) else run.until_overdue
        return seconds if insist else min(seconds, self.brief_seconds)


# The default argument of the entry points that other packages call.
DEFAULT_PRESOLVE = PresolveParameters()
