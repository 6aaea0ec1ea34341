"""The job of `audit`: check the labels in one column of a table."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from equiclust.cli.tables import PrepareOptions, ReadOptions
from equiclust.constraints.groups import Groups
from equiclust.jobs.fitting import tally_of
from equiclust.jobs.loading import Notify, load
from equiclust.jobs.method import Method
from equiclust.jobs.outcome import Outcome
from equiclust.jobs.rules import Rule, bind

MAX_CELLS = 20_000_000


def audit_table(
    source: str, options: ReadOptions, columns: PrepareOptions, label: str, rules: Sequence[Rule], notify: Notify
) -> Outcome:
    if not rules and not columns.protect:
        raise ValueError("There is nothing to check. Name groups with --protect, or give a bound such as --min-size.")
    data = load(source, options, replace(columns, features=(), label=label), rules, Method(), notify)
    codes, names = data.prepared.labels, data.prepared.label_names
    assert codes is not None
    if data.groups is not None and len(names) * max(data.groups._table.n_classes, len(data.group_names)) > MAX_CELLS:
        raise ValueError(
            f"Column {label!r} has {len(names):,} different labels, too many to check against these groups: the limit "
            f"is {MAX_CELLS:,} for clusters × classes. Is it the right column for --label?"
        )
    # Whole numbers are the positions that bounds for each cluster refer to.
    numbered = all(re.fullmatch(r"0|-?[1-9][0-9]{0,17}", name) for name in names)
    clusters = [(0, int(name) if numbered else name) for name in names]
    labels = Groups._from_slots([(codes, np.arange(len(names)))], clusters)  # type: ignore[arg-type]
    tally = tally_of(data, labels, bind(rules, data.group_names), None, True)
    return Outcome(data.table.name, data.table.frame.height, data.prepared.recipe, tally)
