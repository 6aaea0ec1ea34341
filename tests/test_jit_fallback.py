"""On an untested Numba, or on any surprise from its internals, kernels are compiled with plain `njit`."""

import logging
import os
import subprocess
import sys
from collections import namedtuple

import numba
import numpy as np
import pytest

from equiclust._jit import choice, compilers, locations
from equiclust._jit.compilers import NoCompiler, PlainCompiler

needs_tuned = pytest.mark.skipif(not choice.is_tested(numba.__version__), reason="needs the tuned compiler")

State = namedtuple("State", "rows totals")
ROW = np.dtype([("label", "i4"), ("cost", "f8")], align=True)


def doubled(x):
    return 2 * x


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.delenv("EQUICLUST_PLAIN_NUMBA", raising=False)
    monkeypatch.setattr(choice, "announce_plain_compilations", lambda: None)


@pytest.mark.parametrize("version", ["0.59.1", "0.999.0rc1", "1.0.0", "unknown"])
def test_an_untested_version_gets_plain_njit(monkeypatch, caplog, version):
    monkeypatch.setattr(numba, "__version__", version)
    with caplog.at_level(logging.INFO, "equiclust"):
        assert type(choice.choose()) is PlainCompiler
    assert f"Numba {version} has not been tested" in caplog.text


def test_the_user_can_ask_for_plain_njit(monkeypatch):
    monkeypatch.setenv("EQUICLUST_PLAIN_NUMBA", "1")
    assert type(choice.choose()) is PlainCompiler


@needs_tuned
def test_a_tested_version_passes_the_self_test_and_does_not_repeat_it(monkeypatch):
    assert type(choice.choose()).__name__ == "TunedCompiler"
    monkeypatch.delattr("equiclust._jit.self_test._UnlistedKernel")
    assert type(choice.choose()).__name__ == "TunedCompiler"


@needs_tuned
@pytest.mark.parametrize(
    "private",
    [
        "numba.core.registry.CPUDispatcher.__init__",
        "numba.core.compiler.CompileResult._reduce",
        "numba.core.compiler.CompileResult._rebuild",
    ],
)
def test_a_private_method_that_has_changed_gets_plain_njit(monkeypatch, private):
    monkeypatch.setattr(private, lambda: None)
    assert [type(choice.choose()), type(choice.choose())] == [PlainCompiler] * 2


@pytest.mark.parametrize("compiler", [PlainCompiler(), NoCompiler()], ids=["plain", "python"])
def test_named_tuples_and_records_pass_through_every_kind_of_kernel(compiler):
    lesser = compiler.lesser
    capped = compiler.inner(lambda row: lesser(row.cost, 2.0), allocates=False, inline=True)

    def add(state, row):
        state.totals[row.label] += capped(row)
        row.cost = row.cost / 0

    add = compiler.inner(add, allocates=False)

    @compiler.outer
    def add_all(state):
        for row in state.rows:
            add(state, row)

    state = State(np.array([(0, 1.5), (1, 7), (0, 3)], ROW), np.zeros(2))
    add_all(state)
    assert state.totals.tolist() == [3.5, 2] and state.rows["cost"].tolist() == [np.inf] * 3


def test_plain_kernels_are_cached_until_the_package_is_edited(monkeypatch):
    def compiles():
        kernel = PlainCompiler().outer(doubled)
        assert kernel(21) == 42
        return not kernel.stats.cache_hits

    users_folder = numba.config.CACHE_DIR
    assert compiles() and not compiles()
    monkeypatch.setattr(compilers, "package_stamp", lambda: "edited")
    assert compiles() and not compiles()
    assert [folder.name for folder in locations.folders()[0].glob("plain-*")] == ["plain-edited"]
    assert users_folder == numba.config.CACHE_DIR


def test_plain_kernels_need_no_cache(tmp_path):
    (tmp_path / "cache").write_text("a file in the folder's place")
    assert PlainCompiler().outer(doubled)(21) == 42


@pytest.mark.empty_cache
def test_fits_work_when_a_private_name_is_gone(tmp_path):
    script = """
import numba.core.registry, numba.core.codegen
vars(numba.core.codegen).pop("JITCodeLibrary", None)
import equiclust as eq, equiclust._precompile
from equiclust._jit import choice

print(type(choice.COMPILER).__name__)
X = [[0.0], [1.0], [2.0], [10.0], [11.0], [12.0]]
path = [(row, row + 1) for row in range(5)]
for rules in (eq.Size(max=3), eq.Apart([(2, 1)]), [eq.Connected(path), eq.Size(max=5)]):
    print("cost", round(eq.FairKMeans(2, constraints=rules, random_state=0, verbose=1).fit(X).inertia_, 6))
"""
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    for is_first in (True, False):
        done = subprocess.run([sys.executable, "-c", script], env=environment, capture_output=True, text=True)
        lines = [line for line in done.stdout.splitlines() if not line.startswith(("[", " "))]
        assert (lines, done.stderr) == (["PlainCompiler", "cost 4.0", "cost 63.25", "cost 4.0"], "")
        assert ("compiling" in done.stdout) == is_first
