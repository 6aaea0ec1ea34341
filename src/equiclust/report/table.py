"""The report's table of clusters: their sizes, bounded totals and shares, and how far each is from its target."""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import NamedTuple

import numpy as np

from equiclust.report import features, shown, wording
from equiclust.report.findings import Findings
from equiclust.report.gauges import Gauge
from equiclust.report.scorecard import Scorecard

# Formats one number.
Form = Callable[[float], str]


class Cell(NamedTuple):
    """`state` is "violated", "missed" (a soft bound) or empty. A `note` gives bounds that only this cluster has."""

    text: str
    state: str = ""
    note: str = ""


class Column(NamedTuple):
    """One measure of the clusters. Neighbouring columns with the same `topic` share it as a heading above their own."""

    topic: str
    heading: str
    cells: list[Cell]
    overall: str = ""
    target: str = ""
    allowed: str = ""

    @property
    def texts(self) -> list[str]:
        """What it holds below its heading. A cell does not wrap, so it counts as one word."""
        cells = (
            text.replace(" ", "_") for cell in self.cells for text in ("✕ " * bool(cell.state) + cell.text, cell.note)
        )
        return [*cells, self.overall, self.target, self.allowed]


@dataclass(frozen=True, eq=False)
class ClusterTable:
    """The table, with its text ready to print.

    Attributes:
        names: of the clusters that are shown.
        turned: whether the clusters run across, because there are few of them and many measures.
        hidden: by noun, how many clusters, groups or measures are not shown.
    """

    columns: list[Column]
    names: list[str]
    turned: bool
    hidden: dict[str, int]

    @classmethod
    def of(cls, findings: Findings) -> "ClusterTable":
        scorecard = findings.scorecard
        k, gauges = min(len(scorecard.clusters), shown.TABLE_CLUSTERS), joined_gauges(scorecard)
        groups = scorecard.groups_with_shares
        worst = np.argsort(-(~scorecard.share_held[:, groups]).sum(axis=0), kind="stable")[: shown.GROUPS]
        columns = [
            *_sizes(findings, k),
            *(column for gauge in gauges[: shown.GROUPS] for column in _measure(gauge, scorecard, k)),
            *(_share(scorecard, groups[place], k) for place in np.sort(worst)),
            *_alike_means(findings, k),
            *_places(findings, k),
        ]
        hidden = {
            "clusters": len(scorecard.clusters) - k,
            "groups": len(groups) - shown.GROUPS,
            "measures": len(gauges) - shown.GROUPS,
        }
        turned = len(columns) > max(shown.TABLE_COLUMNS, k)
        return cls(
            columns,
            list(map(str, scorecard.clusters[:k])),
            turned,
            {noun: count for noun, count in hidden.items() if count > 0},
        )

    @property
    def topics(self) -> list[tuple[str, list[Column]]]:
        return [(topic, list(own)) for topic, own in groupby(self.columns, lambda column: column.topic)]

    @property
    def summaries(self) -> list[tuple[str, list[str]]]:
        """The lines below the clusters, each with a heading and an entry for every column. Blank lines are dropped."""
        lines = {
            "all": [column.overall for column in self.columns],
            "target": [column.target for column in self.columns],
            "allowed": [column.allowed for column in self.columns],
        }
        return [(heading, entries) for heading, entries in lines.items() if any(entries)]

    @property
    def width(self) -> int:
        """About how many letters wide the table is when its headings wrap."""
        if self.turned:
            across = [[name, *(column.cells[at].text for column in self.columns)] for at, name in enumerate(self.names)]
            across += [[heading, *entries] for heading, entries in self.summaries]
            across += [[column.topic for column in self.columns], [column.heading for column in self.columns]]
            return sum(map(_letters, across))
        own = (
            max(_letters([topic]), sum(_letters([each.heading, *each.texts]) for each in columns))
            for topic, columns in self.topics
        )
        return _letters(["cluster", *self.names]) + sum(own)

    @property
    def states(self) -> set[str]:
        return {cell.state for column in self.columns for cell in column.cells}


def _letters(texts: Sequence[str]) -> int:
    """The width of a column that wraps between words: its longest word, and two letters of padding."""
    return max((len(word) for text in texts for word in text.split()), default=0) + 2


def joined_gauges(scorecard: Scorecard) -> list[Gauge]:
    """One gauge for each thing that is measured, however many rules bound it."""
    alike: dict[tuple[str, str], list[Gauge]] = {}
    for gauge in scorecard.others:
        alike.setdefault((gauge.measure, gauge.group), []).append(gauge)
    return [Gauge.joined(own) for own in alike.values()]


def _range(bounds: np.ndarray, form: Form) -> str:
    lower, upper = bounds
    if np.isnan(lower):
        return "" if np.isnan(upper) else f"at most {form(upper)}"
    if np.isnan(upper):
        return f"at least {form(lower)}"
    return form(lower) if lower == upper else f"{form(lower)} to {form(upper)}"


def _states(held: np.ndarray, violated: np.ndarray) -> list[str]:
    return np.where(violated, "violated", np.where(held, "", "missed")).tolist()


def _aligned(texts: Sequence[str]) -> list[str]:
    """Numbers padded with zeros to the same number of decimals, so that their digits line up."""
    numbers = {text: text.partition(".") for text in texts if re.fullmatch(r"-?[\d,.]+", text)}
    decimals = max((len(rest) for *_, rest in numbers.values()), default=0)
    padded = {text: f"{whole}.{rest:0<{decimals}}" for text, (whole, _, rest) in numbers.items() if decimals}
    return [padded.get(text, text) for text in texts]


def _bounded(topic: str, heading: str, gauge: Gauge, k: int) -> Column:
    *texts, overall = _aligned([wording.reading(gauge, value) for value in (*gauge.values[:k], gauge.overall)])
    common = np.array_equal(gauge.bounds, np.broadcast_to(gauge.bounds[:, :1], gauge.bounds.shape), equal_nan=True)
    notes = [_range(bounds, wording.bound) for bounds in gauge.bounds.T[:k]]
    cells = [
        Cell(text, state, "" if common else note)
        for text, state, note in zip(texts, _states(gauge.held[:k], gauge.violated[:k]), notes, strict=True)
    ]
    return Column(topic, heading, cells, "" if np.isnan(gauge.overall) else overall, "", notes[0] if common else "")


def _from_target(column: Column, gauge: Gauge, k: int) -> Iterator[Column]:
    """The column with its target, and then one for each cluster's distance from it, or for the part of a limit used."""
    values, targets, most = gauge.values[:k], gauge.targets[:k], gauge.bounds[1, :k]
    if gauge.has_targets and (targets != 0).all():
        yield column._replace(target=wording.figure(targets[0]) if np.ptp(gauge.targets) == 0 else "")
        cells = list(map(Cell, wording.signed_percents((values - targets) / np.abs(targets))))
        yield Column(column.topic, "from target", cells)
    elif (most > 0).all() and np.isfinite(most).all() and (values >= 0).all():
        yield column
        yield Column(column.topic, "of the limit", [Cell(wording.percent(part)) for part in values / most])
    else:
        yield column


def _sizes(findings: Findings, k: int) -> Iterator[Column]:
    scorecard = findings.scorecard
    size = scorecard.size
    if scorecard.weighted:
        yield Column("", "rows", [Cell(f"{rows:,}") for rows in scorecard.rows[:k]], f"{findings.rows:,}")
        yield from _from_target(_bounded(findings.weight_column or "weight", "total", size, k), size, k)
    elif (np.abs(size.values - size.targets) >= 1).any():
        yield from _from_target(_bounded("size", "rows", size, k), size, k)
    else:  # Whole rows can come no nearer to a target, so a distance from it would only mislead.
        yield _bounded("", "rows", size, k)


def _measure(gauge: Gauge, scorecard: Scorecard, k: int) -> Iterator[Column]:
    if gauge.measure == "total":
        yield from _from_target(_bounded(gauge.group, "total", gauge, k), gauge, k)
    elif gauge.measure == "mean":
        yield _bounded(gauge.group, "mean", gauge, k)
    elif gauge.measure == "even":
        column, value = scorecard.groups[scorecard.group_labels.index(gauge.group)]
        yield _bounded(str(column), str(value), gauge, k)
    else:
        yield _bounded("", wording.heading(gauge, scorecard), gauge, k)


def _share(scorecard: Scorecard, group: int, k: int) -> Column:
    (column, value), sizes = scorecard.groups[group], scorecard.sizes
    states = _states(scorecard.share_held[:k, group], scorecard.share_violated[:k, group])
    shares = scorecard.shares[:k, group]
    cells = [Cell(wording.percent(share), state) for share, state in zip(shares, states, strict=True)]
    overall = scorecard.counts[:, group].sum() / (sizes.sum() or np.nan)
    allowed = _range(scorecard.share_bounds[:, group], wording.percent)
    return Column(f"share by {column}", str(value), cells, wording.percent(overall), "", allowed)


def _alike_means(findings: Findings, k: int) -> Iterator[Column]:
    """Where the clusters were made alike, their means are the result. Otherwise the descriptions give them."""
    if findings.profile is None or not findings.made_alike:
        return
    chosen = features.most_different(findings.profile, shown.FEATURES)
    *means, overall = features.written_means(findings.profile, findings.units, chosen)
    for place, feature in enumerate(chosen):
        yield Column("mean", findings.units.names[feature], [Cell(own[place]) for own in means[:k]], overall[place])


def _places(findings: Findings, k: int) -> Iterator[Column]:
    costs, scores = findings.costs, findings.compactness
    if scores is not None:
        yield Column("", "compactness", [Cell("-" if np.isnan(score) else f"{score:.2f}") for score in scores[:k]])
    if costs is None or costs.center_rows is None or scores is not None:
        return
    if costs.center_names is not None:
        centers = [str(name or "-") for name in costs.center_names]
    elif costs.among_candidates:
        centers = [f"candidate {row:,}" if row else "fixed" for row in costs.center_rows]
    else:
        centers = [f"row {row:,}" if row else "fixed" for row in costs.center_rows]
    if centers != list(map(str, findings.scorecard.clusters)):
        yield Column("", "centre", [Cell(center) for center in centers[:k]])


def balance(scorecard: Scorecard) -> list[str]:
    """In sentences, the range of the sizes, and how far the first totals lie from their targets at most."""
    used = scorecard.rows[scorecard.rows > 0]
    if len(used) < 2:
        return []
    least, greatest = int(used.min()), int(used.max())
    sizes = f"{least:,}" if least == greatest else f"{least:,} to {greatest:,}"
    sentences = [f"The clusters have {sizes} row{'s' * (greatest != 1)} each."]
    aimed = [each for each in joined_gauges(scorecard) if each.measure == "total" and (np.abs(each.targets) > 0).all()]
    for gauge in aimed[: shown.TOTALS_IN_WORDS]:
        parts = ((gauge.values - gauge.targets) / np.abs(gauge.targets))[scorecard.rows > 0]
        farthest = wording.signed_percents(parts)[np.abs(parts).argmax()]
        sentences.append(f"The total of {gauge.group} that is farthest from its target is off by {farthest}.")
    return sentences
