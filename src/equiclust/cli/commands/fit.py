"""`equiclust fit`: cluster under the constraints, then without them for comparison."""

import re
from contextlib import ExitStack
from dataclasses import replace
from typing import TYPE_CHECKING, Annotated, Any

from equiclust.cli import options
from equiclust.cli.alike import Alike
from equiclust.cli.declaring import command, flags
from equiclust.cli.messages import Messages
from equiclust.cli.outputs import Outputs
from equiclust.cli.rule_flags import constraints, softening

if TYPE_CHECKING:
    from equiclust.cli.describing import Clustered
    from equiclust.cli.loading import Dataset
    from equiclust.cli.method import Method
    from equiclust.cli.resources import MachineResources
    from equiclust.cli.rules import Rule
    from equiclust.cli.softening import Softening
    from equiclust.cli.tables import PrepareOptions, ReadOptions
    from equiclust.estimators.base import FairClusterer
    from equiclust.report.findings import Baseline, Costs, Findings

_PROVING_SECONDS = 30.0  # What --certify may take if there is no --time-limit.
_MOST_CLUSTERS_COMPARED = 2_000  # With more, the unconstrained fit takes far longer than the fit.


@command
def fit(
    k: Annotated[
        str,
        options.option(
            None,
            "--clusters -k",
            "N|auto|most",
            "The number of clusters; auto to let the bounds decide; most for as many as the lower bounds allow.",
        ),
    ],
    file: options.OptionalFile = None,
    columns: "PrepareOptions" = flags(options.columns),
    alike: Alike = flags(Alike),
    id_column: options.Id = None,
    rules: "list[Rule]" = flags(constraints),
    soft: "Softening" = flags(softening),
    outputs: Outputs = flags(Outputs),
    names: options.Names = None,
    certify: Annotated[
        bool, options.out("--certify", None, "Prove how far the cost can be from that of the best possible clustering.")
    ] = False,
    say: Messages = flags(options.messages),
    method: "Method" = flags(options.method),
    read: "ReadOptions" = flags(options.reading),
    resources: "MachineResources" = flags(options.resources),
) -> None:
    """Cluster a table under constraints, and say what they cost.

    Examples:
    equiclust fit people.csv -k 4 --protect sex,race --tolerance 0.1 -o out.csv
    equiclust fit people.xlsx -k 6 --protect age:30,65 --report out.html
    equiclust fit towns.csv -k auto --coordinates lat,lon --total kg:..1200
    equiclust fit wards.geojson -k 8 --total people:5% --connected -o out.geojson
    equiclust fit staff.csv -k 12 --alike age,score --even sex,grade
    equiclust fit wards.geojson -k 8 --total people:5% --keep district -o out.gpkg
    """
    from equiclust.cli.loading import load
    from equiclust.cli.models import SavedModel
    from equiclust.cli.naming import split_cluster_names
    from equiclust.cli.plans import named, with_names
    from equiclust.cli.resources import cut_into_chunks, in_chunks, needs_memory

    n_clusters, given_names, method = _count(k), split_cluster_names(names), method.for_rules(rules)
    columns = alike.features(columns)
    alike.check(n_clusters, method, outputs, certify)
    outputs.check_paths(say, [file, *method.files], rules)
    if outputs.save_model is not None and method.distances is not None:
        raise ValueError("A model fitted to --distances has no features to place new rows by. Leave out --save-model.")
    obstacle = "--certify" if certify else "--alike" if alike.alike else needs_memory(columns, rules, method)
    with ExitStack() as stack:
        with say.working():
            source = None
            by_place = columns.features is None and not columns.categorical
            if in_chunks(file, read, resources, obstacle, by_place=by_place) and file is not None:
                source = stack.enter_context(
                    cut_into_chunks(file, read, resources, method.threads, outputs.output, say)
                )
                method = replace(method, threads=source.run.threads)
            data = load(
                source or file, read, columns, rules, say, method, id_column=id_column, check=outputs.check_table
            )
            data = with_names(data, rules, given_names, n_clusters if isinstance(n_clusters, int) else None)
            table = outputs.plan_table(data, say)
            if alike.alike:
                labels, findings = alike.divide(data, n_clusters, rules, soft, method, say)
                findings, added, saving = named(findings, data), [labels], None
            else:
                model = _fitted(data, n_clusters, rules, soft, method, say)
                findings, added = _described(data, model, outputs, certify, say)
                saving = SavedModel.of(model, data.recipe, findings.names, rules).save
            data.rows.survey.source.check_unchanged()
        outputs.deliver(say, data, findings, rules, table=table, columns=added, save_model=saving)


def _count(text: str) -> int | str:
    if text.strip().lower() in ("auto", "most"):
        return text.strip().lower()
    if not re.fullmatch(r"\s*\+?0*[1-9][0-9]{0,17}\s*", text):
        raise ValueError(f"-k takes a whole number of 1 or more, auto or most, and not {text!r}.")
    return int(text)


def _fitted(
    data: "Dataset", k: int | str, rules: "list[Rule]", soft: "Softening", method: "Method", say: Messages
) -> "FairClusterer":
    model = method.estimator(k, data.binder.bind(rules, soft), coordinates=data.recipe.coordinates, fixed=data.fixed)
    data.binder.check_classes()
    if not data.points.shape[1]:
        if method.fixed is not None or any(rule.kind.distance for rule in rules):
            raise ValueError("With --features none there are no distances, so leave out --fixed and --radius.")
        if not model.constraints:
            raise ValueError("With --features none, only constraints divide the rows. Give one, such as --equal-size.")
    with data.naming_rows(), say.following(f"Clustering {len(data):,} rows") as verbose:
        model.set_params(verbose=verbose).fit(data.points, **data.per_row, **data.candidates, **data.site_attributes)
    return model.set_params(verbose=0)


def _described(
    data: "Dataset", model: "FairClusterer", outputs: Outputs, certify: bool, say: Messages
) -> "tuple[Findings, list[Any]]":
    """The findings of a fit, and the new columns of its output."""
    from equiclust.cli.describing import Clustered
    from equiclust.cli.plans import named

    clustered = Clustered(data, model, model.assignment_)
    say.notices(clustered.notices(model.constraints_))
    costs = _costs(clustered, certify, say)
    scorecard = clustered.scorecard(model.constraints_, model.allow_empty)
    findings = clustered.findings(scorecard, costs, plotted=outputs.report is not None)
    return named(findings, data, clustered.sites), clustered.columns(outputs.explain)


def _costs(clustered: "Clustered", certify: bool, say: Messages) -> "Costs":
    data, model = clustered.data, clustered.model
    say.stage("Finding who is not at the nearest centre")
    costs = replace(clustered.costs(), guarantee=model.guarantee_, progress=model.progress_)
    if hasattr(model, "medoid_indices_"):
        among_candidates = data.to_sites or (data.matrix is None and data.listed > 0)
        rows = _center_rows(model.medoid_indices_, data, among_candidates)
        names = (
            None if data.site_names is None else [data.site_names[at : at + 1].first() for at in model.medoid_indices_]
        )
        costs = replace(costs, center_rows=rows, center_names=names, among_candidates=among_candidates)
    # A clustering of all rows is no yardstick for one that leaves some out, and a matrix may even forbid it.
    comparable = clustered.has_features and not (costs.burden is not None and costs.burden.everyone.left_out)
    comparable &= clustered.measure.objective != "center"  # The comparison is of sums, and k-center minimises none.
    if model.constraints_ and comparable and clustered.k <= _MOST_CLUSTERS_COMPARED:
        say.stage("Clustering without constraints, for comparison")
        costs = replace(costs, baseline=_baseline(clustered))
    if certify and clustered.has_features:
        say.stage("Proving a lower bound")
        costs = _certified(costs, model, data)
    return costs


def _center_rows(medoids: Any, data: "Dataset", among_candidates: bool) -> Any:
    """Each centre's row number in its file, from 1. A site that only --fixed lists has no row, and gets 0."""
    import numpy as np

    if data.to_sites:
        return medoids + 1
    numbers = np.arange(data.listed) if among_candidates else np.flatnonzero(data.rows.kept(0))
    return np.append(numbers + 1, 0)[np.minimum(medoids, len(numbers))]


def _baseline(clustered: "Clustered") -> "Baseline":
    """Fit the same model with no constraint. If that costs more than the model, refit from the model's centres."""
    from sklearn.base import clone

    from equiclust.cli.describing import Clustered
    from equiclust.data.chunked_rows import narrowed
    from equiclust.report.findings import Baseline, matching

    data, model, k = clustered.data, clustered.model, clustered.k
    arguments = {"sample_weight": data.rows.weights, **data.candidates}
    free = clone(model).set_params(n_clusters=k, constraints=[], algorithm="auto").fit(data.points, **arguments)
    if free.inertia_ > model.inertia_:
        start: Any = getattr(model, "medoid_indices_", model.cluster_centers_)
        if data.matrix is not None and data.sites is not None:
            start = (start[:, None] == data.sites).argmax(axis=1)
        free.set_params(init=start).fit(data.points, **arguments)
    numbers = narrowed(matching(free.labels_, model.labels_, k))
    scorecard = Clustered(data, free, free.assignment_).scorecard(model.constraints_, model.allow_empty, numbers)
    return Baseline(clustered.measure.shown(free.inertia_), scorecard)


def _certified(costs: "Costs", model: "FairClusterer", data: "Dataset") -> "Costs":
    """The costs with a lower bound for any centres, and the better of their guarantee and what that bound proves."""
    from equiclust.estimators.bounds import lower_bound

    seconds = model.time_limit or _PROVING_SECONDS
    bound = lower_bound(
        model, data.points, **data.per_row, **data.candidates, **data.site_attributes, time_limit=seconds
    )
    factors = [] if costs.guarantee is None else [costs.guarantee]
    objective = model.assignment_.objective
    if objective == 0:
        factors.append(1.0)
    elif bound > 0:
        factors.append(max(objective / bound, 1.0))
    return replace(costs, guarantee=min(factors, default=None), lower_bound=costs.measure.shown(bound))
