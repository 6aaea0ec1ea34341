"""The benchmarks' runner keeps docs/benchmarks.md. The benchmarks that run here are stand-ins that measure nothing."""

import os
import runpy
import shutil
import sys
from dataclasses import fields
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest

from equiclust.solve.traits import Thresholds

ROOT = Path(__file__).parent.parent
FOLDER = ROOT / "benchmarks"


@pytest.fixture(scope="module")
def main():
    """Importing every benchmark shows that the private modules which they use are still there."""
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(FOLDER)
        for path in FOLDER.glob("bench_*.py"):
            import_module(path.stem)
        yield runpy.run_path(str(FOLDER / "__main__.py"))["main"]
    for path in FOLDER.glob("*.py"):
        if path.stem != "__main__":
            sys.modules.pop(path.stem, None)


@pytest.fixture
def page(tmp_path):
    return Path(shutil.copy(ROOT / "docs/benchmarks.md", tmp_path))


@pytest.fixture
def run(main, page, monkeypatch):
    def with_words(*words):
        monkeypatch.setattr(sys, "argv", ["benchmarks", "--page", str(page), *words])
        return main()

    return with_words


def test_each_benchmark_has_one_block(main, page):
    assert sorted(sys.modules["page"].names_on(page)) == sorted(sys.modules["harness"].BENCHMARKS)


def test_each_threshold_has_cases(main):
    assert set(sys.modules["bench_plan"].CASES) == {each.name for each in fields(Thresholds)}


def test_a_run_replaces_its_own_block_and_an_error_changes_nothing(run, page, monkeypatch):
    harness = sys.modules["harness"]

    def ends(_, effort):
        """A stand-in."""
        yield harness.header("Case", "Cost")
        yield True, harness.row("near", 1)
        yield False, harness.row("far", 2)

    def stops(_):
        """Another."""
        yield harness.header("Case", "Cost")
        raise OSError("no data")

    monkeypatch.setitem(harness.BENCHMARKS, "speed", ends)
    monkeypatch.setitem(harness.BENCHMARKS, "sites", stops)
    assert run("--clear", "speed") == 0
    cleared = page.read_text("utf-8")
    before, after = cleared.split("`python benchmarks speed`: A stand-in.")

    assert run("--write", "sites", "speed", "--effort", "2") == 1
    written = page.read_text("utf-8")
    assert written.startswith(f"{before}`python benchmarks speed --effort 2.0`: A stand-in.\n\n| Case | Cost |")
    assert "| near | 1 |\n| far † | 2 |\n\n*† misses the benchmark's goal. Measured on " in written
    assert written.endswith(after)

    assert run("--clear", "speed") == 0
    assert page.read_text("utf-8") == cleared


def test_a_benchmark_with_no_block_is_refused_before_it_runs(run, page, capsys):
    page.write_text("# No blocks\n")
    with pytest.raises(SystemExit):
        run("--write", "speed")
    assert "needs one block for speed" in capsys.readouterr().err


def test_writing_with_no_name_fills_every_block(run, page, monkeypatch):
    harness = sys.modules["harness"]

    def stand_in(_):
        """A stand-in."""
        yield harness.note("A figure.")

    for name in harness.BENCHMARKS:
        monkeypatch.setitem(harness.BENCHMARKS, name, stand_in)
    assert run("--write") == 0
    assert page.read_text("utf-8").count("A figure.") == len(harness.BENCHMARKS)


def test_a_peer_is_timed_at_its_best_setting_of_threads(main, monkeypatch):
    monkeypatch.delenv("OPENBLAS_NUM_THREADS", raising=False)
    monkeypatch.delenv("RAYON_NUM_THREADS", raising=False)

    def peer():
        assert "RAYON_NUM_THREADS" not in os.environ, "So long a run is not tried on one thread."
        return "labels", 10 if "OPENBLAS_NUM_THREADS" in os.environ else 20

    assert sys.modules["harness"].at_best_threads(peer) == ("labels", 10, "one BLAS thread")


def test_shares_are_rechecked_exactly_at_their_bounds(main):
    count_unfair = sys.modules["rechecks"].count_unfair
    assert count_unfair(np.array([[45, 55], [55, 45]]), percent=10) == 0
    assert count_unfair(np.array([[44, 56], [56, 44]]), percent=10) == 4
    assert count_unfair(np.array([[50, 0], [50, 0]]), percent=10) == 2
