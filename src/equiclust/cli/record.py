"""A run's findings as plain values, for `--json`."""

import math
from itertools import repeat
from typing import Any

import numpy as np

from equiclust.constraints.aims import LEFT_OUT
from equiclust.estimators.burden import GroupBurden
from equiclust.report import wording
from equiclust.report.findings import Costs, Findings
from equiclust.report.gauges import Gauge
from equiclust.report.scorecard import Miss, Scorecard, SoftResult

VERSION = 1

# The record's lists of violations, breaches, changes and rows left out are cut here, since longer ones take megabytes.
# Their counts are given in full.
_MOST_LISTED = 10_000


def plain(value: Any) -> int | float | None:
    """A number for JSON: None for no number, and whole where it is whole."""
    if value is None or not math.isfinite(value):
        return None
    return int(value) if value == int(value) and abs(value) < 2**53 else float(value)


def record(findings: Findings) -> dict[str, Any]:
    scorecard, units = findings.scorecard, findings.units
    found: dict[str, Any] = {
        "version": VERSION,
        "source": findings.source,
        "rows": findings.rows,
        "rows_left_out": findings.rows_skipped,
        "constraints": [wording.rule(constraint, scorecard) for constraint in scorecard.constraints],
        **_checks(scorecard),
        "groups": _groups(findings),
        "clusters": _clusters(scorecard),
        "violations": [
            {"cluster": check.cluster, "measure": check.measure, "group": check.group or None}
            | {side: plain(getattr(check, side)) for side in ("value", "lower", "upper")}
            for check in scorecard.violations(_MOST_LISTED)
        ],
        "soft_rules": [_soft_rule(result, findings) for result in scorecard.soft_results],
        "unplaced": _unplaced(findings),
        "changes": _changes(findings),
    }
    if (costs := findings.costs) is None:
        if findings.profile is None:
            return found
        for cluster, means in zip(found["clusters"], units.restored(findings.profile.means), strict=True):
            cluster["means"] = dict(zip(units.names, map(plain, means), strict=True))
        return found | {"features": units.names, "scale": units.scale, "variance_between": _variance_between(findings)}
    if costs.centers is not None:
        for cluster, center in zip(found["clusters"], units.restored(costs.centers), strict=True):
            cluster["center"] = dict(zip(units.names, map(plain, center), strict=True))
    if costs.center_rows is not None:
        for cluster, row in zip(found["clusters"], costs.center_rows, strict=True):
            cluster["center_candidate" if costs.among_candidates else "center_row"] = int(row) or None
    if costs.center_names is not None:
        for cluster, name in zip(found["clusters"], costs.center_names, strict=True):
            cluster["center_name"] = name
    return found | {"features": units.names, "scale": units.scale} | _costs(costs)


def _variance_between(findings: Findings) -> float:
    """The fraction of the scaled features' variance that lies between the clusters' means."""
    profile, sizes = findings.profile, findings.scorecard.sizes
    assert profile is not None
    between = np.nansum(sizes[:, None] * (profile.means - profile.overall) ** 2)
    whole = findings.scorecard.total_weight * np.square(profile.deviation).sum()
    return float(between / whole) if whole else 0.0


def _row(position: int, findings: Findings) -> dict[str, Any]:
    """A row's number in its file, from 1, and its name if it has one."""
    number = position + 1 if findings.row_numbers is None else findings.row_numbers[position]
    return {"row": int(number), "name": None if findings.row_names is None else findings.row_names[int(position)]}


def _cluster(label: int, findings: Findings) -> Any:
    """A cluster of the new plan as `clusters` has it, one of the old plan by its name, or None."""
    clusters = findings.scorecard.clusters
    return clusters[label] if 0 <= label < len(clusters) else findings.cluster_name(label)


def _soft_rule(result: SoftResult, findings: Findings) -> dict[str, Any]:
    scorecard = findings.scorecard
    return {
        "constraint": wording.rule(result.soft, scorecard),
        "breach": plain(result.total),
        "places": result.n_misses,
        "breaches": [_breach(each, findings) for each in scorecard.misses(result, _MOST_LISTED)],
    }


def _breach(miss: Miss, findings: Findings) -> dict[str, Any]:
    return {
        "cluster": miss.cluster,
        "measure": miss.measure,
        "group": (miss.check and miss.check.group) or None,
        **{side: plain(getattr(miss.check, side, None)) for side in ("value", "lower", "upper")},
        "amount": plain(miss.amount),
        "rows": [_row(row, findings) for row in miss.rows],
    }


def _unplaced(findings: Findings) -> dict[str, Any]:
    """The rows that --leave-out left out. The rows of a table in chunks are counted, and not listed."""
    scorecard, labels = findings.scorecard, findings.labels
    listed = None if labels is None else np.flatnonzero(labels == LEFT_OUT)[:_MOST_LISTED]
    return {
        "count": scorecard.rows_left_out,
        "weight": plain(scorecard.weight_left_out),
        "groups": dict(zip(scorecard.group_labels, map(plain, scorecard.groups_left_out), strict=True)),
        "rows": None if listed is None else [_row(row, findings) for row in listed],
    }


def _changes(findings: Findings) -> dict[str, Any] | None:
    old, new = findings.old_plan, findings.labels
    if old is None or new is None:
        return None
    rows = [
        _row(row, findings) | {"from": _cluster(old.labels[row], findings), "to": _cluster(new[row], findings)}
        for row in findings.changed_rows[:_MOST_LISTED]
    ]
    return {"count": len(findings.changed_rows), "new_rows": int((old.labels == LEFT_OUT).sum()), "rows": rows}


def _checks(scorecard: Scorecard) -> dict[str, Any]:
    return {"ok": not scorecard.n_failed, "checks": scorecard.n_checks, "checks_failed": scorecard.n_failed}


def _clusters(scorecard: Scorecard) -> list[dict[str, Any]]:
    numbers = np.column_stack([scorecard.rows, scorecard.sizes, *scorecard.size.bounds])
    return [
        {"cluster": cluster}
        | dict(zip(("rows", "size", "min_size", "max_size"), map(plain, sizes), strict=True))
        | {"shares": dict(zip(scorecard.group_labels, map(plain, shares), strict=True))}
        | {"measures": [_reading(gauge, place) for gauge in scorecard.gauges if gauge.measure != "size"]}
        for place, (cluster, sizes, shares) in enumerate(
            zip(scorecard.clusters, numbers, scorecard.shares, strict=True)
        )
    ]


def _reading(gauge: Gauge, place: int) -> dict[str, Any]:
    numbers = zip(("value", "lower", "upper"), map(plain, (gauge.values[place], *gauge.bounds[:, place])), strict=True)
    return {"measure": gauge.measure, "group": gauge.group or None} | dict(numbers)


def _groups(findings: Findings) -> list[dict[str, Any]]:
    scorecard = findings.scorecard
    groups = [
        {"column": column, "value": value, "share": plain(share), "lower": plain(lower), "upper": plain(upper)}
        for (column, value), share, lower, upper in zip(
            scorecard.groups, scorecard.overall_shares, *scorecard.share_bounds, strict=True
        )
    ]
    if findings.costs is not None:
        for group, burden in zip(groups, findings.burdens or repeat(None), strict=False):
            group |= _burden(burden, findings.costs)
    return groups


def _burden(burden: GroupBurden | None, costs: Costs) -> dict[str, Any]:
    if burden is None:
        return dict.fromkeys(("moved", "mean_cost", "mean_nearest_cost"))
    own, nearest = (plain(costs.measure.shown(cost)) for cost in (burden.cost, burden.nearest_cost))
    return {"moved": plain(burden.moved), "mean_cost": own, "mean_nearest_cost": nearest}


def _costs(costs: Costs) -> dict[str, Any]:
    measure, baseline = costs.measure, costs.baseline
    return {
        "method": measure.name,
        "objective": measure.objective,
        "metric": measure.metric or "euclidean",
        "cost": costs.cost,
        "minimised": plain(costs.cost if costs.objective is None else costs.objective),
        "cost_unit": measure.unit,
        "gap": costs.gap,
        "unconstrained": baseline and {"cost": baseline.cost} | _checks(baseline.scorecard),
        "price_of_fairness": costs.price,
        "guarantee": plain(costs.guarantee),
        "lower_bound": costs.lower_bound,
        **_burden(None if costs.burden is None else costs.burden.everyone, costs),
        "binding": [
            {"constraint": each.constraint, "measure": each.measure, "group": each.group or None, "side": each.side}
            | {"clusters": list(map(int, each.clusters)), "estimated_saving": plain(measure.shown(each.saving))}
            for each in costs.binding
        ],
        "progress": [{"work": plain(work), "cost": plain(measure.shown(cost))} for work, cost in costs.progress],
    }
