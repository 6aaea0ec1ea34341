"""What became of the rows: who changes cluster, which rules are not met, who is left out, and who is where."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from equiclust._words import counted
from equiclust.constraints.aims import LEFT_OUT
from equiclust.constraints.base import Constraint
from equiclust.constraints.breaches import RowBreaches
from equiclust.constraints.soft import Soft
from equiclust.constraints.wishes import Pin
from equiclust.report import wording
from equiclust.report.findings import Findings
from equiclust.report.scorecard import Miss, Scorecard, SoftResult

NO_CLUSTER = "left out"
# What one unit of a breach is, for the rules on rows.
_BREACH_NOUNS = {"split": "pair", "clashes": "pair", "pieces": "extra piece"}


class RuleStatus(NamedTuple):
    """One rule in words. `state` is "met", "violated", "missed" (a soft rule) or "aim" (nothing to meet)."""

    state: str
    sentence: str
    outcome: str = ""


class Change(NamedTuple):
    """The rows that go from one cluster to another: how many they are, and the names of the first."""

    old: str
    new: str
    n_rows: int
    names: list[str]


class GroupLeftOut(NamedTuple):
    group: str
    size: float
    left_out: float


class Member(NamedTuple):
    """A row's name, and where it came from if that has changed."""

    name: str
    origin: str


def rule_statuses(findings: Findings) -> Iterator[RuleStatus]:
    scorecard = findings.scorecard
    return (_status(constraint, findings) for constraint in scorecard.constraints)


def _status(constraint: Constraint, findings: Findings) -> RuleStatus:
    scorecard = findings.scorecard
    sentence = wording.rule_sentence(constraint, scorecard)
    if failed := scorecard.failures[constraint]:
        return RuleStatus("violated", sentence, f"Broken in {counted(failed, 'place')}.")
    if isinstance(constraint, Soft):
        result = next(each for each in scorecard.soft_results if each.soft == constraint)
        if _is_old_plan(result, findings):
            unless = "where they can" if constraint.price is None else "unless a change is worth its price"
            return RuleStatus("aim", f"Rows stay in their cluster of the old plan {unless}.")
        if result.n_misses:
            return RuleStatus("missed", sentence, shortfall(result))
    return RuleStatus("aim" if wording.is_aim(constraint) else "met", sentence)


def _is_old_plan(result: SoftResult, findings: Findings) -> bool:
    """Whether this soft rule is the pin to the old plan, whose breaches are told as changes."""
    if findings.old_plan is None or not isinstance(result.soft.rule, Pin):
        return False
    return all(
        isinstance(each, RowBreaches) and np.array_equal(each.rows[:, 0], findings.changed_rows)
        for each in result.found
    )


def shortfall(result: SoftResult) -> str:
    """How far a soft rule is from being met, as a sentence."""
    first = result.found[0]
    if isinstance(first, RowBreaches):
        return f"Not met for {counted(result.n_misses, _BREACH_NOUNS.get(first.measure, 'row'))}."
    return f"Not met in {counted(result.n_misses, 'place')}."


def missed_rules(findings: Findings) -> list[SoftResult]:
    """The soft rules that are not met, other than the pin to the old plan."""
    return [each for each in findings.scorecard.soft_results if each.n_misses and not _is_old_plan(each, findings)]


def misses(result: SoftResult, findings: Findings, most: int) -> list[str]:
    """The first breaches of a soft rule as sentences, and then the number of the rest. A mutual wish is told once."""
    listed = findings.scorecard.misses(result, most, distinct=True)
    rest = result.n_misses - sum(int(each.amount) if each.rows else 1 for each in listed)
    return [_miss(each, findings) for each in listed] + ([f"… and {rest:,} more."] if rest else [])


def _miss(found: Miss, findings: Findings) -> str:
    """One breach as a sentence, which names its cluster and its rows."""
    if found.check is not None:
        return wording.violation(found.check)
    first, *others = (_placed(row, findings) for row in found.rows)
    name = findings.row_name(found.rows[0])
    asked = {1: "", 2: " (asked twice)"}.get(int(found.amount), f" (asked {found.amount:,} times)")
    match found.measure:
        case "split":
            return f"{first} and {others[0]} are not together{asked}."
        case "clashes":
            return f"{name} and {findings.row_name(found.rows[1])} are both in cluster {found.cluster}{asked}."
        case "alone":
            return f"{first} is with none of their partners."
        case "moved":
            return f"{first} is pinned to another cluster."
        case "radius":
            return f"{first} is too far from the centre."
        case "pieces":
            return f"Cluster {found.cluster} has a separate piece, which holds {name}."
    return f"{first}: {wording.measured(found.measure, '')}."


def _placed(row: int, findings: Findings) -> str:
    """A row's name with its cluster, as in "Ann (cluster 2)"."""
    assert findings.labels is not None  # Rules on rows need the table in memory.
    cluster = findings.cluster_name(findings.labels[row])
    return f"{findings.row_name(row)} ({NO_CLUSTER if cluster is None else f'cluster {cluster}'})"


def changes(findings: Findings, most_names: int) -> list[Change]:
    """The changes from the old plan, by old cluster and then by new. At most `most_names` rows are named in all."""
    rows = findings.changed_rows
    if findings.old_plan is None or findings.labels is None or not len(rows):
        return []
    moves = np.column_stack([findings.old_plan.labels[rows], findings.labels[rows]])
    distinct, which, counts = np.unique(moves, axis=0, return_inverse=True, return_counts=True)
    members = np.split(rows[np.argsort(which.ravel(), kind="stable")], np.cumsum(counts)[:-1])
    each = most_names if len(rows) <= most_names else max(most_names // len(distinct), 1)
    return [
        Change(_cluster(old, findings), _cluster(new, findings), len(own), list(map(findings.row_name, own[:each])))
        for (old, new), own in zip(distinct.tolist(), members, strict=True)
    ]


def _cluster(label: int, findings: Findings) -> str:
    name = findings.cluster_name(label)
    return NO_CLUSTER if name is None else name


def changes_in_short(findings: Findings) -> str:
    assert findings.old_plan is not None
    n_changed, n_new = len(findings.changed_rows), int((findings.old_plan.labels == LEFT_OUT).sum())
    before = f"the {counted(len(findings.old_plan.labels) - n_new, 'row')} of the old plan"
    text = (
        f"{n_changed:,} of {before} change{'s' * (n_changed == 1)} cluster."
        if n_changed
        else f"None of {before} changes cluster."
    )
    return text + f" {counted(n_new, 'row')} {'is' if n_new == 1 else 'are'} new." * bool(n_new)


def origin(row: int, findings: Findings) -> str:
    """Where a row was in the old plan, as in "from 4B" or "new"; nothing if it stays."""
    if findings.old_plan is None or findings.labels is None:
        return ""
    old = findings.old_plan.labels[row]
    return "new" if old == LEFT_OUT else "" if old == findings.labels[row] else f"from {findings.cluster_name(old)}"


def left_out_by_group(scorecard: Scorecard, most: int) -> list[GroupLeftOut]:
    """All groups, or those with the greatest part left out, in their own order; and last, everyone."""
    sizes, left = scorecard.group_totals, scorecard.groups_left_out
    worst = np.argsort(-left / np.where(sizes > 0, sizes, np.inf), kind="stable")[:most]
    groups = [GroupLeftOut(scorecard.group_labels[group], sizes[group], left[group]) for group in np.sort(worst)]
    return [*groups, GroupLeftOut("everyone", scorecard.total_weight, scorecard.weight_left_out)]


def left_out_names(findings: Findings, most: int) -> list[str]:
    if findings.labels is None:
        return []
    return list(map(findings.row_name, np.flatnonzero(findings.labels == LEFT_OUT)[:most]))


def members(findings: Findings, most_rows: int) -> list[list[Member]]:
    """Each cluster's rows in the file's order, or nothing for a table of more than `most_rows`."""
    if findings.labels is None or len(findings.labels) > most_rows:
        return []
    found: list[list[Member]] = [[] for _ in findings.scorecard.clusters]
    for row, label in enumerate(findings.labels.tolist()):
        if label != LEFT_OUT:
            found[label].append(Member(findings.row_name(row), origin(row, findings)))
    return found
