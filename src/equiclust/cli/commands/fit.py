"""`equiclust fit`: cluster under the constraints, then without them for comparison."""

from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Annotated, Any

from equiclust.cli import options
from equiclust.cli.constraints import constraints
from equiclust.cli.declaring import command, flags
from equiclust.cli.messages import Messages
from equiclust.cli.outputs import Outputs

if TYPE_CHECKING:
    from equiclust.cli.loading import Dataset
    from equiclust.cli.method import Method
    from equiclust.cli.resources import Resources
    from equiclust.cli.rules import Rule
    from equiclust.cli.tables import PrepareOptions, ReadOptions
    from equiclust.estimators.base import FairClusterer
    from equiclust.report.findings import Baseline, Costs

_PROVING_SECONDS = 30.0


@command
def fit(
    k: options.Clusters,
    file: options.OptionalFile = None,
    columns: "PrepareOptions" = flags(options.columns),
    rules: "list[Rule]" = flags(constraints),
    outputs: Outputs = flags(Outputs),
    certify: Annotated[
        bool, options.out("--certify", None, "Prove how far the cost can be from that of the best possible clustering.")
    ] = False,
    say: Messages = flags(options.messages),
    method: "Method" = flags(options.method),
    read: "ReadOptions" = flags(options.reading),
    resources: "Resources" = flags(options.resources),
) -> None:
    """Cluster a table under constraints, and say what they cost.

    Examples:
    equiclust fit people.csv -k 4 --protect sex,race --tolerance 0.1 -o out.csv
    equiclust fit people.xlsx -k 6 --protect age:30,65 --report out.html
    equiclust fit towns.csv -k 15 --coordinates lat,lon --max-size 40 --certify
    """
    from equiclust.cli import describing
    from equiclust.cli.loading import load
    from equiclust.cli.models import save_model
    from equiclust.cli.resources import cut_into_chunks, in_chunks, needs_memory

    outputs.check_paths(say, [file, method.distances, method.candidates], rules)
    if outputs.save_model is not None and method.distances is not None:
        raise ValueError("A model fitted to --distances has no features to place new rows by. Leave out --save-model.")
    obstacle = "--certify" if certify else needs_memory(columns, rules, method)
    with ExitStack() as stack:
        with say.working():
            source = None
            if in_chunks(file, read, resources, obstacle) and file is not None:
                source = stack.enter_context(
                    cut_into_chunks(file, read, resources, method.threads, outputs.output, say)
                )
                method = replace(method, threads=source.run.threads)
            data = load(source or file, read, columns, rules, say, method, check=outputs.check_table)
            table = outputs.plan_table(data)
            model = _fitted(data, k, rules, method, say)
            costs = _costs(model, data, say)
            if certify:
                say.stage("Proving a lower bound")
                costs = _certified(costs, model, data)
            scorecard = describing.scorecard_of(data, model.labels_, model.constraints_, k, method.allow_empty)
            plotted = describing.plotted(data, model, model.labels_) if outputs.report else {}
            data.rows.survey.source.check_unchanged()
        outputs.deliver(
            say,
            describing.findings_of(data, scorecard, costs, **plotted),
            rules,
            table=table,
            labels=model.labels_,
            save_model=partial(save_model, model, data.recipe),
        )


def _fitted(data: "Dataset", k: int, rules: "list[Rule]", method: "Method", say: Messages) -> "FairClusterer":
    if not data.points.shape[1]:
        raise ValueError("--features names no column. List some, or leave it out to use the numeric ones.")
    model = method.estimator(k, data.binder.bind(rules), coordinates=data.recipe.coordinates)
    data.binder.check_classes()
    say.stage(f"Clustering {len(data):,} rows")
    with data.naming_rows():
        return model.fit(data.points, **data.per_row, **data.candidates)


def _costs(model: "FairClusterer", data: "Dataset", say: Messages) -> "Costs":
    from equiclust.report.findings import Costs
    from equiclust.report.units import CostMeasure

    measure, rows = CostMeasure.of(model), getattr(model, "medoid_indices_", None)
    among_candidates = data.sites is not None and data.matrix is None
    if rows is not None:
        rows = (rows if among_candidates else data.rows.kept(0).nonzero()[0][rows]) + 1
    baseline = None
    if model.constraints_:
        say.stage("Clustering without constraints, for comparison")
        baseline = _baseline(model, data)
    cost, gap = measure.shown(model.inertia_), model.assignment_.gap
    return Costs(measure, cost, gap, model.cluster_centers_, rows, among_candidates, baseline, model.guarantee_)


def _baseline(model: "FairClusterer", data: "Dataset") -> "Baseline":
    """The model's twin with no constraint. If its search ends above the model's cost, it starts from the model."""
    from sklearn.base import clone

    from equiclust.cli.describing import scorecard_of
    from equiclust.data.chunked_rows import narrowed
    from equiclust.report.findings import Baseline, matching
    from equiclust.report.units import CostMeasure

    k, arguments = model.n_clusters, {"sample_weight": data.rows.weights, **data.candidates}
    free = clone(model).set_params(constraints=[], algorithm="auto").fit(data.points, **arguments)
    if free.inertia_ > model.inertia_:
        start: Any = getattr(model, "medoid_indices_", model.cluster_centers_)
        if data.matrix is not None and data.sites is not None:
            start = (start[:, None] == data.sites).argmax(axis=1)
        free.set_params(init=start).fit(data.points, **arguments)
    names = narrowed(matching(free.labels_, model.labels_, k))
    labels = data.rows.transformed(free.labels_, names.take)
    scorecard = scorecard_of(data, labels, model.constraints_, k, model.allow_empty)
    return Baseline(CostMeasure.of(model).shown(free.inertia_), scorecard)


def _certified(costs: "Costs", model: "FairClusterer", data: "Dataset") -> "Costs":
    """The costs with a lower bound for any centres, and the better of their guarantee and what that bound proves."""
    from equiclust.estimators.bounds import lower_bound

    seconds = model.time_limit or _PROVING_SECONDS
    bound = lower_bound(model, data.points, **data.per_row, **data.candidates, time_limit=seconds)
    factors = [] if costs.guarantee is None else [costs.guarantee]
    if model.inertia_ == 0:
        factors.append(1.0)
    elif bound > 0:
        factors.append(max(model.inertia_ / bound, 1.0))
    return replace(costs, guarantee=min(factors, default=None), lower_bound=costs.measure.shown(bound))
