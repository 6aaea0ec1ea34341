"""`fit --alike`: groups that are like each other, in place of clusters of similar rows."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Annotated, Any

from equiclust.cli.declaring import Texts, option
from equiclust.cli.failures import quote_as
from equiclust.cli.messages import Messages

if TYPE_CHECKING:
    from equiclust.cli.loading import Dataset
    from equiclust.cli.method import Method
    from equiclust.cli.outputs import Outputs
    from equiclust.cli.rules import Rule
    from equiclust.cli.softening import Softening
    from equiclust.cli.tables import PrepareOptions
    from equiclust.constraints.base import Constraint
    from equiclust.report.findings import Findings


@dataclass(frozen=True)
class Alike:
    """A group of flags, for `declaring.flags`."""

    alike: Annotated[
        Texts, option("Columns", "--alike", "A,B", "Make groups whose means of these columns are alike, such as teams.")
    ] = None
    spread: Annotated[bool, option("Columns", "--spread", None, "With --alike, make their variances alike too.")] = (
        False
    )

    def features(self, columns: "PrepareOptions") -> "PrepareOptions":
        """The options with the columns of --alike as their features."""
        if not self.alike:
            if self.spread:
                raise ValueError("--spread makes the variances of the --alike columns alike. Name some with --alike.")
            return columns
        if columns.features or columns.coordinates:
            raise ValueError("--alike takes the place of --features and --coordinates. Give one or the other.")
        return replace(columns, features=self.alike)

    def check(self, k: int | str, method: "Method", outputs: "Outputs", certify: bool) -> None:
        """Refuse the flags that are about centres, since groups that are alike have none."""
        if not self.alike:
            return
        if isinstance(k, str):
            raise ValueError(f"--alike needs the number of groups, so give -k as a number, and not {k}.")
        settings = {**vars(method), **vars(outputs), "certify": certify, "algorithm": method.algorithm != "auto"}
        about_centres = ("objective", "metric", "candidates", "distances", "fixed", "medoids", "explain", "save_model")
        for name in (*about_centres, "certify", "algorithm", "allow_empty", "n_init", "coreset_size"):
            if settings[name]:
                raise ValueError(f"--alike makes groups that have no centres, so leave out --{name.replace('_', '-')}.")

    def divide(
        self, data: "Dataset", k: Any, rules: "Sequence[Rule]", soft: "Softening", method: "Method", say: Messages
    ) -> "tuple[Any, Findings]":
        """The labels, and findings whose `profile` has each group's means."""
        from equiclust.cli import describing
        from equiclust.estimators.anticlustering import Anticlustering

        if not data.points.shape[1]:
            raise ValueError("--alike names no column. List those whose means should be alike.")
        wanted = data.binder.bind(rules, soft, partial(self._implied, data, k))
        data.binder.check_classes()
        search: dict[str, Any] = {"effort": method.effort, "time_limit": method.time_limit, "n_jobs": method.threads}
        with data.naming_rows(), say.following(f"Dividing {len(data):,} rows") as verbose:
            model = Anticlustering(k, wanted, self.spread, **search, random_state=method.seed, verbose=verbose)
            labels = model.fit(data.points, **data.per_row).labels_
        scorecard = describing.scorecard_of(data, labels, model.constraints_, k, False)
        findings = describing.findings_of(data, scorecard, labels, plotted=True)
        return labels, replace(findings, profile=describing.profile_of(data, labels, k, method.threads))

    def _implied(self, data: "Dataset", k: int, given: "list[Constraint]") -> "list[Constraint]":
        """The rules that the estimator would add. They are made here, so that --soft and refusals can name them."""
        from equiclust.constraints.sizes import Size
        from equiclust.estimators.anticlustering import default_rules
        from equiclust.geometry.alike import centred

        weights = data.rows.weights
        points = centred(data.points, weights, self.spread)
        implied = default_rules(tuple(given), k, points, weights, data.rows.groups is not None)
        for rule in implied:
            quote_as(repr(rule), f"the default {'size' if isinstance(rule, Size) else 'even spread'} of --alike")
        return implied
