"""`Total` and `Mean` on rows that lie on Dask workers or on disk, against sums in exact fractions."""

from fractions import Fraction

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import equiclust as eq
from equiclust.data import chunked_rows
from equiclust.data.on_disk import DiskChunks, Scratch

N, K = 3000, 3
LENGTHS = (0, 1, 1200, 0, 1799)
RNG = np.random.default_rng(0)
# Synthetic. The chunks differ in their values' decimals, and the nearest centres would leave the totals far apart.
X = RNG.normal(size=(N, 2))
KG = np.r_[np.round(2 + X[:1201, 0]), np.round(2 + X[1201:, 0], 2)]
AGE = np.round(40 + 10 * X[:, 1], 1)
WEIGHTS = RNG.integers(4, size=N)


@pytest.fixture(params=["array", "series", "disk"])
def chunked(request, tmp_path, monkeypatch):
    def on_disk(values):
        scratch = Scratch(tmp_path)
        files, chunks = scratch.new(), np.split(values, np.cumsum(LENGTHS)[:-1])
        for number, chunk in enumerate(chunks):
            files.write(number, chunk)
        return DiskChunks(scratch, files, [chunk.shape for chunk in chunks])

    def as_array(values):
        return da.from_array(values, (LENGTHS, *values.shape[1:]))

    def as_series(values):
        return dd.from_pandas(pd.Series(values), npartitions=2) if values.ndim == 1 else as_array(values)

    monkeypatch.setattr(chunked_rows, "_FEW_ROWS", 0)
    with dask.config.set(scheduler="synchronous"):
        yield {"array": as_array, "series": as_series, "disk": on_disk}[request.param]


def exact_totals(labels):
    return [sum(Fraction(str(value)) for value in KG[labels == cluster]) for cluster in range(K)]


def exact_means(labels, weights):
    sums = [
        sum(Fraction(str(age)) * int(weight) for age, weight in zip(AGE[rows], weights[rows], strict=True))
        for rows in (labels == cluster for cluster in range(K))
    ]
    return [total / int(weights[labels == cluster].sum()) for cluster, total in enumerate(sums)]


def test_the_audit_adds_up_exactly(chunked):
    labels = np.arange(N) ** 2 % 7 % K
    totals, means = exact_totals(labels), exact_means(labels, WEIGHTS)
    rules = [eq.Total("kg", max=float(sorted(totals)[1])), eq.Mean("age", min=0)]
    columns = {"kg": chunked(KG), "age": AGE}
    audit = eq.audit(chunked(labels), constraints=rules, sample_weight=chunked(WEIGHTS), attributes=columns)
    assert [check.value for check in audit.checks if check.measure == "total"] == totals
    assert [check.value for check in audit.checks if check.measure == "mean"] == means
    assert [check.cluster for check in audit.violations] == [totals.index(max(totals))]


def test_a_missing_value_is_named_by_its_row(chunked):
    holed = np.where(np.arange(N) == 2000, np.nan, KG)
    with pytest.raises(ValueError, match=r"'kg' of attributes has a missing value in row 2,?000"):
        eq.audit(chunked(np.arange(N) % K), constraints=eq.Total("kg", max=9), attributes={"kg": chunked(holed)})


def test_a_fit_keeps_totals_and_means(chunked):
    model = eq.FairKMeans(K, constraints=[eq.Total("kg", tolerance=0.02), eq.Mean("age", within=1)], n_init=1)
    model.set_params(random_state=0).fit(chunked(X), attributes={"kg": chunked(KG), "age": chunked(AGE)})
    labels = np.asarray(model.labels_[:])
    totals, means = exact_totals(labels), exact_means(labels, np.ones(N))
    assert all(abs(total * K / sum(totals) - 1) <= Fraction(2, 100) for total in totals)
    assert all(abs(mean - Fraction(str(AGE.sum().round(1))) / N) <= 1 for mean in means)
    assert model.assignment_.lower_bound <= model.assign(X, attributes={"kg": KG, "age": AGE}).cost
    assert model.assignment_.gap < 0.005


def test_soft_rules_on_chunks_cost_what_they_do_in_memory(chunked):
    rules = [eq.Soft(eq.Total("kg", tolerance=0.01), price=0.3), eq.Soft(eq.Size(max=900))]
    found = eq.assign(chunked(X), X[:K], rules, attributes={"kg": chunked(KG)})
    in_memory = eq.assign(X, X[:K], rules, attributes={"kg": KG})
    assert found.breaches[0] > 0 and found.breaches[1] == N - 900 * K
    assert found.objective == pytest.approx(in_memory.objective, rel=1e-3) and found.gap < 1e-3
