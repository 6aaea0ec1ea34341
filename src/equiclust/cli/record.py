"""A run's findings as plain values, for `--json`."""

import math
from itertools import repeat
from typing import Any

import numpy as np

from equiclust.estimators.burden import GroupBurden
from equiclust.report import wording
from equiclust.report.findings import Costs, Findings
from equiclust.report.gauges import Gauge
from equiclust.report.scorecard import Scorecard

VERSION = 1
_MOST_VIOLATIONS = 10_000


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
        "rows_left_out": findings.rows_read - findings.rows,
        "constraints": [wording.rule(constraint, scorecard) for constraint in scorecard.constraints],
        **_checks(scorecard),
        "groups": _groups(findings),
        "clusters": _clusters(scorecard),
        "violations": [
            {"cluster": check.cluster, "measure": check.measure, "group": check.group or None}
            | {side: plain(getattr(check, side)) for side in ("value", "lower", "upper")}
            for check in scorecard.violations(_MOST_VIOLATIONS)
        ],
    }
    if (costs := findings.costs) is None:
        return found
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
            group |= _borne(burden, findings.costs)
    return groups


def _borne(burden: GroupBurden | None, costs: Costs) -> dict[str, Any]:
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
        "cost_unit": measure.unit,
        "gap": costs.gap,
        "unconstrained": baseline and {"cost": baseline.cost} | _checks(baseline.scorecard),
        "price_of_fairness": costs.price,
        "guarantee": plain(costs.guarantee),
        "lower_bound": costs.lower_bound,
        **_borne(None if costs.burden is None else costs.burden.everyone, costs),
        "binding": [
            {"constraint": each.constraint, "measure": each.measure, "group": each.group or None, "side": each.side}
            | {"clusters": list(map(int, each.clusters)), "estimated_saving": plain(measure.shown(each.saving))}
            for each in costs.binding
        ],
        "progress": [{"work": plain(work), "cost": plain(measure.shown(cost))} for work, cost in costs.progress],
    }
