"""The public names."""

from equiclust._errors import InfeasibleError, TimeLimitError
from equiclust.assignment.api import assign
from equiclust.assignment.result import Assignment
from equiclust.constraints.audit import Audit, audit
from equiclust.constraints.groups import Groups
from equiclust.constraints.kinds import Balance, Chromatic, Counts, Diversity, Linear, Proportional, Shares, Size
from equiclust.estimators.constrained import KMeansConstrained
from equiclust.estimators.euclidean import FairKMeans, FairKMedian
from equiclust.estimators.medoids import FairKMedoids

__all__ = [
    "Assignment",
    "Audit",
    "Balance",
    "Chromatic",
    "Counts",
    "Diversity",
    "FairKMeans",
    "FairKMedian",
    "FairKMedoids",
    "Groups",
    "InfeasibleError",
    "KMeansConstrained",
    "Linear",
    "Proportional",
    "Shares",
    "Size",
    "TimeLimitError",
    "assign",
    "audit",
]
