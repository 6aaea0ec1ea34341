"""`fit` on tables that are read in chunks, against the same table held whole."""

import gzip
import json
import os
import shutil
import subprocess
import sys
import time
from types import SimpleNamespace

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from typer.testing import CliRunner

from equiclust.cli import app
from equiclust.cli import resources as resources_module
from equiclust.cli.commands.fit import _fitted
from equiclust.cli.describing import Clustered
from equiclust.cli.loading import load
from equiclust.cli.maps.reading import read_table_or_map
from equiclust.cli.messages import Messages
from equiclust.cli.method import Method
from equiclust.cli.outputs import Outputs
from equiclust.cli.resources import MachineResources, cut_into_chunks, in_chunks, needs_memory
from equiclust.cli.rules import Rule
from equiclust.cli.softening import Softening
from equiclust.cli.tables import PrepareOptions, ReadOptions, TableError, cutting, prepare

FAIR = [Rule("proportional", {"tolerance": 0.1})]
COLUMNS = PrepareOptions(features=["x", "y"], protect=["sex"])


@pytest.fixture(autouse=True)
def small_chunks(monkeypatch):
    monkeypatch.setattr(cutting, "CHUNK_BYTES", 2**15)
    monkeypatch.setattr(cutting, "CHUNK_CELLS", 2**13)


def people(n=6000):
    """Synthetic, and sorted by group, so that no chunk is like the whole."""
    rng = np.random.default_rng(0)
    x = np.sort(rng.normal(size=n)) * 10 + 1000
    return pl.DataFrame(
        {
            "code": [f"{row:05}" if row > n - 5 else str(row + 7) for row in range(n)],
            "x": x.round(4),
            "y": rng.integers(100, size=n),
            "sex": np.where(x > 1004, "F", "M"),
            "note": rng.choice(["plain", 'say "hi",\nthen go', "café"], n, p=[0.9, 0.05, 0.05]),
            "job": np.where(np.arange(n) > n - 300, "pilot", rng.choice(["nurse", "cook"], n)),
        }
    )


def run(source, output=None, columns=COLUMNS, read=None, resources=None, stage=lambda _: None, rules=FAIR):
    """The steps of `fit`, with a hook at each stage."""
    say, outputs = Messages(quiet=True), Outputs(output and str(output))
    say.stage, read, method = stage, read or ReadOptions(), Method(n_init=2)
    with cut_into_chunks(str(source), read, resources or MachineResources(), None, outputs.output, say) as chunks:
        data = load(chunks, read, columns, rules, say, check=outputs.check_table)
        table = outputs.plan_table(data, say)
        model = _fitted(data, 3, rules, Softening(), method, say)
        profile = Clustered(data, model, model.assignment_).findings(None, None, plotted=True).profile
        found = SimpleNamespace(recipe=data.recipe, n_chunks=len(chunks.chunks), profile=profile)
        chunks.check_unchanged()
        if table:
            stage("Writing")
            table.write({"cluster": model.labels_})
        return model.labels_[:], found, say.given_notices


def assert_fair(groups, labels):
    for group in np.unique(groups):
        total, n = int((groups == group).sum()), len(groups)
        for cluster in range(3):
            count, size = int((groups[labels == cluster] == group).sum()), int((labels == cluster).sum())
            assert size and 9 * total * size <= 10 * count * n and 9 * count * n <= 10 * total * size


def assert_same_recipe(found, expected):
    assert found.protected == expected.protected and found.feature_names == expected.feature_names
    for one, other in zip(found.features, expected.features, strict=True):
        assert (one.offset, one.unit) == pytest.approx((other.offset, other.unit), rel=1e-9)


TEXTS = {
    "plain": lambda text: text.encode(),
    "windows": lambda text: text.replace("\n", "\r\n").encode("cp1252"),
    "marked": lambda text: text.encode("utf-8-sig"),
    "wide": lambda text: text.encode("utf-16"),
    "compressed": lambda text: gzip.compress(text.encode()),
    "titled": lambda text: ("Survey\n\n" + text.replace("plain", "5'11\"") + "\n\n").encode(),
}


@pytest.mark.parametrize("form", TEXTS)
def test_text_comes_back_as_it_would_from_memory(write_labelled, tmp_path, form):
    source = tmp_path / "in.csv"
    source.write_bytes(TEXTS[form](people().write_csv()))
    labels, found, _ = run(source, tmp_path / "out.csv")
    table = read_table_or_map(source)
    assert found.n_chunks > 3
    assert_same_recipe(found.recipe, prepare(table, COLUMNS).recipe)
    assert_fair(people()["sex"].to_numpy(), labels)
    write_labelled(tmp_path / "whole.csv", table, labels)
    assert (tmp_path / "out.csv").read_bytes() == (tmp_path / "whole.csv").read_bytes()


@pytest.mark.parametrize("source", ["in.csv", "in.parquet"])
@pytest.mark.parametrize("output", ["out.parquet", "out.tsv.gz", "out.jsonl"])
def test_gaps_bands_categories_and_weights(write_labelled, tmp_path, source, output):
    row = pl.int_range(pl.len())
    frame = people().with_columns(
        x=pl.when(row % 997 != 500).then("x"),
        sex=pl.when(row % 50 == 0).then(pl.col("sex").str.to_lowercase()).otherwise("sex"),
        w=row % 3,
    )
    (frame.write_csv if source == "in.csv" else frame.write_parquet)(tmp_path / source)
    columns = PrepareOptions(features=["x", "job"], protect=["sex", "y:50"], weight="w", missing="drop")
    labels, found, heard = run(tmp_path / source, tmp_path / output, columns)
    table = read_table_or_map(tmp_path / source)
    whole = prepare(table, columns)
    assert_same_recipe(found.recipe, whole.recipe)
    assert_fair(*(np.repeat(each, whole.weights.astype(int)) for each in (whole.groups["sex"].to_numpy(), labels)))
    assert any("Left 6 rows" in notice and "row 501" in notice for notice in heard)
    assert any("several ways" in notice for notice in heard)
    means = [np.average(whole.features[labels == j], 0, whole.weights[labels == j]) for j in range(3)]
    np.testing.assert_allclose(found.profile.means, means, atol=1e-9)
    write_labelled(tmp_path / f"whole-{output}", table, labels, whole.kept)
    assert_frame_equal(
        read_table_or_map(tmp_path / output).frame, read_table_or_map(tmp_path / f"whole-{output}").frame
    )


def test_a_folder_is_one_table(tmp_path):
    frame = people()
    for sex, name, rows in (("F", "part-2", slice(10)), ("F", "part-10", slice(10, None)), ("M", "all", slice(None))):
        part = frame.filter(sex=sex).drop("sex")[rows]
        (tmp_path / "in" / f"sex={sex}").mkdir(parents=True, exist_ok=True)
        part = part.select(reversed(part.columns)).cast({"y": pl.Int16}) if sex == "M" else part
        part.write_parquet(tmp_path / "in" / f"sex={sex}" / f"{name}.parquet")
    frame.clear().write_parquet(tmp_path / "in" / "empty.parquet")
    (tmp_path / "in" / "_SUCCESS").touch()
    run(tmp_path / "in", tmp_path / "out.parquet")
    written = pl.read_parquet(tmp_path / "out.parquet")
    assert_frame_equal(written.select(frame.columns), frame.sort("sex", maintain_order=True))
    assert_fair(written["sex"].to_numpy(), written["cluster"].to_numpy())
    with pytest.raises(TableError, match="lies in the folder"):
        run(tmp_path / "in", tmp_path / "in" / "out.parquet")
    frame.rename({"note": "remark"}).write_parquet(tmp_path / "in" / "z.parquet")
    with pytest.raises(TableError, match=r"z\.parquet.*same columns"):
        run(tmp_path / "in", tmp_path / "other.parquet")


@pytest.mark.parametrize("fault", ["oops", "", "1,2"])
def test_a_late_fault_is_placed_as_in_the_whole_file(tmp_path, fault):
    text = people().write_csv()
    start = text.index("\n5007,") + 6
    (tmp_path / "in.csv").write_text(text[:start] + fault + text[text.index(",", start) :], "utf-8")
    with pytest.raises(TableError) as whole:
        prepare(read_table_or_map(tmp_path / "in.csv"), COLUMNS)
    with pytest.raises(TableError) as cut:
        run(tmp_path / "in.csv", tmp_path / "out.csv")
    assert str(cut.value).startswith(str(whole.value).split(" If the column")[0])
    assert os.listdir(tmp_path) == ["in.csv"]


def test_a_table_that_starts_with_gaps(tmp_path):
    people().with_columns(x=pl.when(pl.int_range(pl.len()) > 2000).then("x")).write_parquet(tmp_path / "in.parquet")
    columns = PrepareOptions(protect=["sex"], missing="drop", scale="minmax")
    labels, found, _ = run(tmp_path / "in.parquet", tmp_path / "out.parquet", columns)
    assert_same_recipe(found.recipe, prepare(read_table_or_map(tmp_path / "in.parquet"), columns).recipe)
    assert pl.read_parquet(tmp_path / "out.parquet")["cluster"].to_list() == [None] * 2001 + labels.tolist()


def test_the_first_rows_settle_the_decimal_sign(tmp_path):
    rows = [f"{row % 7},5\t{row % 5}\t{'FM'[row % 2]}" for row in range(300)]
    rows += [f"1.{100 + row % 900}\t{row % 5}\t{'FM'[row % 2]}" for row in range(9000)]
    (tmp_path / "in.tsv").write_text("\n".join(["x\ty\tsex", *rows]))
    assert_same_recipe(
        run(tmp_path / "in.tsv")[1].recipe, prepare(read_table_or_map(tmp_path / "in.tsv"), COLUMNS).recipe
    )


@pytest.mark.parametrize("when", ["Preparing", "Clustering", "Writing"])
@pytest.mark.parametrize("name", ["in.csv", "in.parquet"])
def test_a_changed_input_is_refused_even_with_its_old_size_and_time(tmp_path, name, when):
    source, frame = tmp_path / name, people()

    def save(frame):
        frame.write_csv(source) if name == "in.csv" else frame.write_parquet(source, compression="uncompressed")

    def change(stage):
        if stage.startswith(when):
            save(frame.with_columns(frame["y"].clone().scatter([4000, 4001], frame["y"].gather([4001, 4000]))))
            os.utime(source, ns=(before.st_atime_ns, before.st_mtime_ns))

    save(frame)
    before = source.stat()
    (tmp_path / "out.parquet").write_text("old")
    with pytest.raises(TableError, match="changed while"):
        run(source, tmp_path / "out.parquet", stage=change)
    assert (tmp_path / "out.parquet").read_text() == "old"
    assert sorted(os.listdir(tmp_path)) == [name, "out.parquet"]


def test_a_file_added_to_the_folder_is_noticed(tmp_path):
    people().write_parquet(tmp_path / "a.parquet")
    with pytest.raises(TableError, match="changed while"):
        run(tmp_path, stage=lambda name: name.startswith("Clus") and people().write_parquet(tmp_path / "b.parquet"))


def test_workers_give_the_same_file_and_listen_on_loopback_only(tmp_path, monkeypatch):
    monkeypatch.setattr(cutting, "CHUNK_BYTES", 2**24)
    monkeypatch.setattr(cutting, "CHUNK_CELLS", 2**17)
    psutil, hosts = pytest.importorskip("psutil"), set()
    pytest.importorskip("distributed")

    def look(stage):
        for process in [psutil.Process(), *psutil.Process().children(recursive=True)] if stage == "Writing" else ():
            if process.status() != "zombie":
                connections = getattr(process, "net_connections", None) or process.connections  # renamed in psutil 6
                hosts.update(each.laddr.ip for each in connections() if each.status == "LISTEN")

    people(36_000).write_parquet(tmp_path / "in.parquet")
    labels = run(tmp_path / "in.parquet", tmp_path / "one.csv", resources=MachineResources(memory_limit=1))[0]
    run(tmp_path / "in.parquet", tmp_path / "two.csv", resources=MachineResources(workers=2), stage=look)
    assert_fair(people(36_000)["sex"].to_numpy(), labels)
    assert (tmp_path / "one.csv").read_bytes() == (tmp_path / "two.csv").read_bytes()
    assert hosts == {"127.0.0.1"}


def test_joining_a_cluster(tmp_path):
    distributed = pytest.importorskip("distributed")
    people().write_parquet(tmp_path / "in.parquet")
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "scheduler_kwargs": {"dashboard": False}}
    with distributed.LocalCluster(n_workers=1, threads_per_worker=1, **local) as cluster:
        labels = run(tmp_path / "in.parquet", resources=MachineResources(scheduler=cluster.scheduler_address))[0]
        assert cluster.scheduler.n_tasks > 0
    assert_fair(people()["sex"].to_numpy(), labels)


def test_without_dask_the_error_gives_the_install_line(tmp_path, monkeypatch):
    monkeypatch.setattr(resources_module, "find_spec", lambda _: None)
    with pytest.raises(ValueError, match=r"pip install 'equiclust\[dask\]'"):
        run(tmp_path / "in.csv", resources=MachineResources(workers=2))


def test_too_little_disk_is_said_before_it_fills(tmp_path, monkeypatch):
    people().write_parquet(tmp_path / "in.parquet")
    usage = shutil.disk_usage(tmp_path)._replace(free=1000)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage)
    with pytest.raises(TableError, match="scratch space"):
        run(tmp_path / "in.parquet")


def test_the_command(tmp_path):
    people().write_csv(tmp_path / "in.csv")

    def fit(*flags):
        common = ["fit", str(tmp_path / "in.csv"), "-k", "3", "--features", "x,y", "--protect", "sex", "--json"]
        return CliRunner().invoke(app, [*common, "--tolerance", "0.1", *flags])

    saved = ["-o", str(tmp_path / "out.csv"), "--save-model", str(tmp_path / "model")]
    cut, whole = fit("--memory-limit", "1MB", *saved), fit()
    assert (cut.exit_code, whole.exit_code) == (0, 0) and "over --memory-limit" in cut.stderr
    assert json.loads(cut.stdout)["cost"] == pytest.approx(json.loads(whole.stdout)["cost"], rel=1e-3)
    assert_fair(people()["sex"].to_numpy(), pl.read_csv(tmp_path / "out.csv")["cluster"].to_numpy())
    assert sorted(os.listdir(tmp_path)) == ["in.csv", "model", "out.csv"]
    assert "with its unit" in fit("--memory-limit", "2").stderr
    assert "Give one of them" in fit("--workers", "1", "--scheduler", "tcp://127.0.0.1:1").stderr


def test_the_switch(tmp_path):
    people().write_csv(tmp_path / "in.csv")
    people().write_ndjson(tmp_path / "in.jsonl")

    def switches(name, method=None, **resources):
        obstacle = needs_memory(COLUMNS, FAIR, method or Method())
        return in_chunks(str(tmp_path / name), ReadOptions(), MachineResources(**resources), obstacle)

    assert not switches("in.csv") and not switches("absent.csv", workers=2)
    assert switches("in.csv", memory_limit=10**6) and switches("in.csv", workers=1) and switches("")
    with pytest.raises(ValueError, match="Raise --memory-limit"):
        switches("in.jsonl", memory_limit=10**6)
    with pytest.raises(ValueError, match="Leave out --workers"):
        switches("in.csv", Method(medoids=True), workers=2)


def test_scratch_files_go_even_if_the_process_is_killed(tmp_path):
    code = (
        "import sys; from equiclust.data.on_disk import scratch_in\n"
        "with scratch_in(sys.argv[1]) as scratch: scratch.new(); print(flush=True); sys.stdin.read()"
    )
    with subprocess.Popen(
        [sys.executable, "-c", code, tmp_path], stdin=subprocess.PIPE, stdout=subprocess.PIPE
    ) as child:
        child.stdout.readline()
        assert os.listdir(tmp_path)
        child.kill()
    for _ in range(200):
        time.sleep(0.05 * bool(os.listdir(tmp_path)))
    assert not os.listdir(tmp_path)


def test_the_budget_is_half_the_memory_where_there_is_no_sysconf(monkeypatch):
    monkeypatch.delattr(os, "sysconf", raising=False)
    monkeypatch.setattr(resources_module.psutil, "virtual_memory", lambda: SimpleNamespace(total=10**8))
    assert MachineResources().budget == 5 * 10**7
