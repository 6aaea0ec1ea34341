"""An outcome as plain values, for `--json`."""

import math
from typing import Any

import numpy as np

from equiclust.jobs import wording
from equiclust.jobs.outcome import Outcome, Solution
from equiclust.jobs.tally import Tally

VERSION = 1
_MOST_VIOLATIONS = 10_000


def plain(value: Any) -> int | float | None:
    """A number for JSON: None for no number, and whole where it is whole."""
    if value is None or not math.isfinite(value):
        return None
    return int(value) if value == int(value) and abs(value) < 2**53 else float(value)


def record(outcome: Outcome) -> dict[str, Any]:
    tally, recipe = outcome.tally, outcome.recipe
    found: dict[str, Any] = {
        "version": VERSION,
        "source": outcome.source,
        "rows": outcome.rows,
        "rows_left_out": outcome.rows_read - outcome.rows,
        "constraints": [wording.rule(constraint) for constraint in tally.constraints],
        **_checks(tally),
        "groups": [
            {"column": column, "value": value, "share": plain(share), "lower": plain(lower), "upper": plain(upper)}
            for (column, value), share, lower, upper in zip(
                tally.groups, tally.overall_shares, *tally.share_bounds, strict=True
            )
        ],
        "clusters": _clusters(tally),
        "violations": [
            {"cluster": check.cluster, "measure": check.measure, "group": check.group or None}
            | {side: plain(getattr(check, side)) for side in ("value", "lower", "upper")}
            for check in tally.violations(_MOST_VIOLATIONS)
        ],
    }
    if (solution := outcome.solution) is None:
        return found
    if solution.centers is not None:
        for cluster, center in zip(found["clusters"], recipe.original_units(solution.centers), strict=True):
            cluster["center"] = dict(zip(recipe.feature_names, map(plain, center), strict=True))
    if solution.center_rows is not None:
        for cluster, row in zip(found["clusters"], solution.center_rows, strict=True):
            cluster["center_candidate" if solution.among_candidates else "center_row"] = int(row)
    return found | {"features": recipe.feature_names, "scale": recipe.scale} | _costs(solution)


def _checks(tally: Tally) -> dict[str, Any]:
    return {"ok": not tally.n_failed, "checks": tally.n_checks, "checks_failed": tally.n_failed}


def _clusters(tally: Tally) -> list[dict[str, Any]]:
    numbers = np.column_stack([tally.rows, tally.sizes, *tally.size_bounds])
    return [
        {"cluster": cluster}
        | dict(zip(("rows", "size", "min_size", "max_size"), map(plain, sizes), strict=True))
        | {"shares": dict(zip(tally.group_labels, map(plain, shares), strict=True))}
        for cluster, sizes, shares in zip(tally.clusters, numbers, tally.shares, strict=True)
    ]


def _costs(solution: Solution) -> dict[str, Any]:
    measure, baseline = solution.measure, solution.baseline
    return {
        "method": measure.name,
        "objective": measure.objective,
        "metric": measure.metric or "euclidean",
        "cost": solution.cost,
        "cost_unit": measure.unit,
        "gap": solution.gap,
        "unconstrained": baseline and {"cost": baseline.cost} | _checks(baseline.tally),
        "price_of_fairness": solution.price,
        "guarantee": plain(solution.guarantee),
        "lower_bound": solution.lower_bound,
    }
