"""The public names."""

from equiclust._errors import InfeasibleError, TimeLimitError
from equiclust.constraints.aims import LeaveOut, WorstGroup
from equiclust.constraints.amounts import Mean, Total
from equiclust.constraints.audit import Audit
from equiclust.constraints.auditing import audit
from equiclust.constraints.groups import Groups
from equiclust.constraints.kinds import Balance, Chromatic, Counts, Diversity, Even, Linear, Proportional, Shares, Size
from equiclust.constraints.relations import Apart, Connected, Radius, Together
from equiclust.constraints.site_rules import CenterCounts, OpeningCost
from equiclust.constraints.soft import Soft
from equiclust.constraints.wishes import Pin, WithOneOf
from equiclust.coresets.api import build_coreset, wcost
from equiclust.coresets.coreset import Coreset
from equiclust.coresets.error import ErrorEstimate
from equiclust.coresets.stream import StreamingCoreset
from equiclust.estimators.anticlustering import Anticlustering
from equiclust.estimators.assigning import assign
from equiclust.estimators.bounds import lower_bound
from equiclust.estimators.burden import Burden, GroupBurden, burden
from equiclust.estimators.constrained import KMeansConstrained
from equiclust.estimators.euclidean import FairKMeans, FairKMedian
from equiclust.estimators.medoids import FairKMedoids
from equiclust.estimators.storage import load
from equiclust.model.result import Assignment
from equiclust.model.shadow_prices import ShadowPrice

__all__ = [
    "Anticlustering",
    "Apart",
    "Assignment",
    "Audit",
    "Balance",
    "Burden",
    "CenterCounts",
    "Chromatic",
    "Connected",
    "Coreset",
    "Counts",
    "Diversity",
    "ErrorEstimate",
    "Even",
    "FairKMeans",
    "FairKMedian",
    "FairKMedoids",
    "GroupBurden",
    "Groups",
    "InfeasibleError",
    "KMeansConstrained",
    "LeaveOut",
    "Linear",
    "Mean",
    "OpeningCost",
    "Pin",
    "Proportional",
    "Radius",
    "ShadowPrice",
    "Shares",
    "Size",
    "Soft",
    "StreamingCoreset",
    "TimeLimitError",
    "Together",
    "Total",
    "WithOneOf",
    "WorstGroup",
    "assign",
    "audit",
    "build_coreset",
    "burden",
    "load",
    "lower_bound",
    "wcost",
]
