"""`equiclust sweep`: the cost of several settings, with centres found on one coreset."""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from typing import TYPE_CHECKING, Annotated, Any

import typer

from equiclust._errors import InfeasibleError, TimeLimitError
from equiclust.cli import options
from equiclust.cli.declaring import command, flags
from equiclust.cli.exits import Exit
from equiclust.cli.failures import refusal
from equiclust.cli.flag_values import number
from equiclust.cli.messages import Messages
from equiclust.cli.outputs import Outputs
from equiclust.cli.rule_flags import constraints, softening

if TYPE_CHECKING:
    from equiclust.cli.loading import Dataset
    from equiclust.cli.method import Method
    from equiclust.cli.rules import Rule
    from equiclust.cli.softening import Softening
    from equiclust.cli.tables import PrepareOptions, ReadOptions
    from equiclust.constraints.base import Constraint
    from equiclust.model.result import Assignment

_MOST_TRIALS = 1_000  # Each is a fit, so more are most likely a mistyped range.
_DEFAULT_TOLERANCES = (0.01, 0.02, 0.05, 0.1, 0.2, 0.4)  # Each about twice the last, around the default.


@dataclass(frozen=True)
class Grid:
    """The settings to try, in rising order. The tolerance None adds nothing to the other constraints."""

    ks: Sequence[int]
    tolerances: Sequence[float | None]

    @classmethod
    def read(cls, clusters: str, tolerances: str | None) -> "Grid":
        ks: set[int] = set()
        for entry in clusters.split(","):
            found = re.fullmatch(r"\s*([0-9]+)\s*(?:-\s*([0-9]+)\s*)?", entry)
            if not found or not 1 <= int(found[1]) <= int(found[2] or found[1]):
                raise ValueError(f"-k takes whole numbers from 1 up, as in 5, or 2,4,8, or 2-10, and not {entry!r}.")
            ks.update(range(int(found[1]), int(found[2] or found[1]) + 1)[: _MOST_TRIALS + 1])
        tried: Sequence[float | None] = _DEFAULT_TOLERANCES if len(ks) == 1 else [None]
        if tolerances is not None:
            tried = sorted({float(number(entry, "--tolerance")) for entry in tolerances.split(",")})
        if len(ks) * len(tried) > _MOST_TRIALS:
            raise ValueError(f"A sweep tries at most {_MOST_TRIALS:,} settings. Give fewer values of k or --tolerance.")
        return cls(sorted(ks), tried)


@dataclass(frozen=True)
class Trial:
    """One setting. Its cost is that of a clustering that meets every hard rule; if there is none, see `refusal`.

    `soft_rules_missed` and `left_out` count the soft rules that it breaks and the rows that it leaves out.
    """

    k: int
    tolerance: float | None
    cost: float | None = None
    unconstrained_cost: float | None = None
    price_of_fairness: float | None = None
    refusal: str | None = None
    soft_rules_missed: int = 0
    left_out: int = 0


@command
def sweep(
    k: Annotated[str, options.option(None, "--clusters -k", "N,N,…", "Numbers of clusters: 5, or 2,4,8, or 2-10.")],
    file: options.OptionalFile = None,
    columns: "PrepareOptions" = flags(options.columns),
    id_column: options.Id = None,
    tolerance: Annotated[
        str | None,
        options.option(
            "Constraints", "--tolerance", "T,T,…", "Tolerances. Default with one k: 0.01,0.02,0.05,0.1,0.2,0.4."
        ),
    ] = None,
    rules: "list[Rule]" = flags(constraints, without=("tolerance",)),
    soft: "Softening" = flags(softening),
    names: options.Names = None,
    output: Annotated[str | None, options.out("--output -o", "FILE", "Write the costs as a table.")] = None,
    say: Messages = flags(options.messages),
    method: "Method" = flags(options.method, without=("algorithm", "epsilon")),
    read: "ReadOptions" = flags(options.reading),
) -> None:
    """Compare the cost of several tolerances or numbers of clusters.

    Centres are found on one coreset, and each cost is measured on all rows.

    Examples:
    equiclust sweep people.csv -k 4 --protect sex,race --tolerance 0.02,0.1,0.3
    equiclust sweep people.csv -k 2-8 --protect sex -o costs.csv
    """
    import polars as pl

    from equiclust.cli.loading import load
    from equiclust.cli.naming import split_cluster_names
    from equiclust.cli.plans import with_names
    from equiclust.cli.record import VERSION
    from equiclust.cli.tables import check_plain_output, write_frame

    grid, given_names, method = Grid.read(k, tolerance), split_cluster_names(names), method.for_rules(rules)
    Outputs(output).check_paths(say, [file, *method.files], rules)
    if output is not None:
        check_plain_output(output)
    with say.working():
        data = load(file, read, columns, rules, say, method, id_column=id_column)
        _check(data, grid)
        say.stage("Building the coreset")
        # A coreset keeps the sizes of groups, but no totals and no particular rows.
        summarised = method.objective != "center" and all(
            rule.kind.on_groups or (rule.name == "size" and not rule.site_columns) for rule in rules
        )
        sweeper = _Sweeper(data, method, grid.ks[-1], say, summarised)
        trials = []
        for each in grid.ks:
            named = with_names(data, rules, given_names[:each], each)
            trials += sweeper.trials(named, each, _constraints(named, grid, rules, soft))
    listed = list(map(asdict, trials))
    if output is not None:
        write_frame(output, pl.DataFrame(listed, infer_schema_length=None))
    record = {"version": VERSION, "source": data.name, "rows": len(data), "trials": listed}
    record |= {"method": sweeper.measure.name, "cost_unit": sweeper.measure.unit}
    record["coreset_rows"] = None if sweeper.coreset is None else len(sweeper.coreset)
    say.result(_lines(sweeper, trials), record)
    if all(trial.cost is None for trial in trials):
        raise typer.Exit(Exit.OUT_OF_TIME if sweeper.timed_out else Exit.INFEASIBLE)


def _check(data: "Dataset", grid: Grid) -> None:
    if not data.points.shape[1]:
        raise ValueError("A sweep compares costs, and with no features there are none. List some in --features.")
    if data.rows.groups is None and grid.tolerances != [None]:
        raise ValueError("Tolerances need groups. Name their columns with --protect, or give several values of -k.")
    if grid.ks[-1] > len(data):
        raise InfeasibleError(f"k = {grid.ks[-1]:,} is more than the number of rows. Use k ≤ {len(data):,}.")
    data.binder.check_classes()


def _constraints(
    data: "Dataset", grid: Grid, rules: "list[Rule]", soft: "Softening"
) -> "dict[float | None, list[Constraint]]":
    """The constraints at each tolerance."""
    from equiclust.cli.rules import Rule

    wanted = {}
    for tolerance in grid.tolerances:
        added = [] if tolerance is None else [Rule("proportional", {"tolerance": tolerance})]
        wanted[tolerance] = data.binder.bind(added + rules, soft)
    return wanted


class _Sweeper:
    """Finds the costs of settings for one table. `coreset` is None if the table is searched whole."""

    def __init__(self, data: "Dataset", method: "Method", largest_k: int, say: Messages, summarised: bool) -> None:
        from equiclust.report.units import CostMeasure

        self.data, self.method, self.say = data, method, say
        largest = self._model(data, largest_k, [])
        self.measure, self.timed_out = CostMeasure.of(largest), False
        self.coreset = self._coreset(largest) if summarised and data.matrix is None and data.fixed is None else None

    def _model(self, data: "Dataset", k: int, wanted: "list[Constraint]") -> Any:
        return self.method.estimator(k, wanted, coordinates=data.recipe.coordinates, fixed=data.fixed)

    def _coreset(self, model: Any) -> Any:
        """One that serves the model and all with fewer clusters, or None if it would hold every row."""
        from equiclust.coresets.api import build_coreset

        coreset = build_coreset(
            self.data.points,
            model.n_clusters,
            size=model.coreset_size,
            objective=self.measure.objective,
            metric=self.measure.metric or "euclidean",
            metric_params=getattr(model, "metric_params", None),
            random_state=model.random_state,
            n_jobs=model.n_jobs,
            sensitive_features=self.data.rows.groups,
            sample_weight=self.data.rows.weights,
        )
        return coreset if len(coreset) < len(self.data) else None

    def _solved(self, data: "Dataset", k: int, wanted: "list[Constraint]") -> "Assignment":
        model = self._model(data, k, wanted)
        if self.coreset is not None and not data.site_attributes:
            # A refusal should count the table's rows, so it is left to the fit on all of them.
            with suppress(InfeasibleError):
                return model.fit(self.coreset, **data.candidates).assign(data.points, **data.per_row)
        with data.naming_rows():
            return model.fit(data.points, **data.per_row, **data.candidates, **data.site_attributes).assignment_

    def _cost(self, found: "Assignment") -> float:
        """The sum of distances, or under --objective center the greatest one."""
        return self.measure.shown(found.objective if self.method.objective == "center" else found.cost)

    def trials(self, data: "Dataset", k: int, wanted: "dict[float | None, list[Constraint]]") -> list[Trial]:
        """A clustering that meets one tolerance meets every looser one, so the least cost so far still stands.

        That does not hold for one that breaks a soft rule or leaves rows out.
        """
        from equiclust.report.findings import price

        best, trials = None, []
        for tolerance, own in wanted.items():
            self.say.stage(f"k = {k}" if tolerance is None else f"k = {k}, tolerance {tolerance:g}")
            try:
                found = self._solved(data, k, own)
            except (InfeasibleError, TimeLimitError) as error:
                self.timed_out |= isinstance(error, TimeLimitError)
                trials.append(Trial(k, tolerance, best, refusal=refusal(error) if best is None else None))
                continue
            cost, missed = self._cost(found), sum(map(bool, found.breaches))
            left_out = int((found.labels < 0).sum())
            if not (missed or left_out):
                best = cost = cost if best is None else min(best, cost)
            trials.append(Trial(k, tolerance, cost, soft_rules_missed=missed, left_out=left_out))
        if all(trial.cost is None for trial in trials):
            return trials
        self.say.stage(f"k = {k}, unconstrained")
        costs = [trial.cost for trial in trials if trial.cost is not None and not trial.left_out]
        if any(wanted.values()):
            with suppress(InfeasibleError):  # A matrix may forbid every site to a row that the trials leave out.
                costs.append(self._cost(self._solved(self.data, k, [])))
        if (free := min(costs, default=None)) is None:
            return trials
        prices = [None if trial.cost is None or trial.left_out else price(trial.cost, free) for trial in trials]
        return [
            replace(trial, unconstrained_cost=free, price_of_fairness=fraction)
            for trial, fraction in zip(trials, prices, strict=True)
        ]


def _lines(sweeper: _Sweeper, trials: list[Trial]) -> Iterator[str]:
    from equiclust.cli.text_table import table
    from equiclust.report import wording

    def shown(value: float | None) -> str:
        return "-" if value is None else wording.figure(value)

    data, measure, coreset = sweeper.data, sweeper.measure, sweeper.coreset
    how = "all of them" if coreset is None else f"a weighted sample of {len(coreset):,} (a coreset)"
    yield f"{data.name}: {len(data):,} rows, with centres found on {how}"
    yield f"Features: {wording.features(data.recipe.units(), measure)}"
    yield ""
    prices = (trial.price_of_fairness for trial in trials)
    cost = "greatest distance" if sweeper.method.objective == "center" else "cost"
    caveats = {
        "soft rules missed": [trial.soft_rules_missed for trial in trials],
        "rows left out": [trial.left_out for trial in trials],
    }
    columns = [
        ["tolerance", *(shown(trial.tolerance) for trial in trials)],
        [f"{cost} ({measure.unit})" if measure.unit else cost, *(shown(trial.cost) for trial in trials)],
        ["unconstrained", *(shown(trial.unconstrained_cost) for trial in trials)],
        [
            wording.price_title(data.rows.groups is not None).lower(),
            *("-" if price is None else f"{price:,.2%}" for price in prices),
        ],
        *([heading, *map("{:,}".format, counts)] for heading, counts in caveats.items() if any(counts)),
    ]
    yield from table(["k", *(str(trial.k) for trial in trials)], [[column] for column in columns])
    for trial in trials:
        if trial.refusal:
            setting = "" if trial.tolerance is None else f", tolerance {shown(trial.tolerance)}"
            yield f"k = {trial.k}{setting}: {trial.refusal}"
