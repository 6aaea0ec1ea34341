"""A run's findings as plain values, for `--json`."""

import math
from typing import Any

import numpy as np

from equiclust.report import wording
from equiclust.report.findings import Costs, Findings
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
        "constraints": [wording.rule(constraint) for constraint in scorecard.constraints],
        **_checks(scorecard),
        "groups": [
            {"column": column, "value": value, "share": plain(share), "lower": plain(lower), "upper": plain(upper)}
            for (column, value), share, lower, upper in zip(
                scorecard.groups, scorecard.overall_shares, *scorecard.share_bounds, strict=True
            )
        ],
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
            cluster["center_candidate" if costs.among_candidates else "center_row"] = int(row)
    return found | {"features": units.names, "scale": units.scale} | _costs(costs)


def _checks(scorecard: Scorecard) -> dict[str, Any]:
    return {"ok": not scorecard.n_failed, "checks": scorecard.n_checks, "checks_failed": scorecard.n_failed}


def _clusters(scorecard: Scorecard) -> list[dict[str, Any]]:
    numbers = np.column_stack([scorecard.rows, scorecard.sizes, *scorecard.size_bounds])
    return [
        {"cluster": cluster}
        | dict(zip(("rows", "size", "min_size", "max_size"), map(plain, sizes), strict=True))
        | {"shares": dict(zip(scorecard.group_labels, map(plain, shares), strict=True))}
        for cluster, sizes, shares in zip(scorecard.clusters, numbers, scorecard.shares, strict=True)
    ]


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
    }
