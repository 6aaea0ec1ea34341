"""The kernel cache is only a convenience, and the list of kernels to compile ahead is current."""

import errno
import inspect
import io
import itertools
import os
import subprocess
import sys
from collections import namedtuple

import numba
import numpy as np
import pytest

from equiclust._jit import (
    choice,
    inlined_kernel,
    inner_kernel,
    kernel,
    lesser,
    locations,
    notice,
    on_compilation,
    record_kernel,
    signatures,
    stamp,
)
from equiclust._jit.compilers import PlainCompiler
from equiclust._jit.signatures import Specialisation

tuned_only = pytest.mark.skipif(isinstance(choice.COMPILER, PlainCompiler), reason="tests the tuned compiler")

Pair = namedtuple("Pair", "left right")


def doubled(x):
    return 2 * x


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    return locations.folders()[0]


def compiles(value=21):
    """Whether a new process would have to compile `doubled`. Its result must be right either way."""
    said = []
    with on_compilation(lambda: said.append(True)):
        result = kernel(doubled)(value)
    assert result == 2 * value and type(result) is type(value)
    return bool(said)


@tuned_only
def test_each_signature_is_compiled_once():
    assert [compiles(21), compiles(21), compiles(0.25), compiles(0.25), compiles(21)] == [1, 0, 1, 0, 0]


@tuned_only
def test_an_edit_anywhere_in_the_package_empties_the_cache(monkeypatch):
    assert compiles() and not compiles()
    monkeypatch.setattr("equiclust._jit.cache.package_stamp", lambda: "edited")
    assert compiles() and not compiles()


def test_the_stamp_follows_every_source_file_and_nothing_else(tmp_path, monkeypatch):
    (tmp_path / "deep").mkdir()
    constants = tmp_path / "deep" / "constants.py"
    changes = [
        lambda: constants.write_text("LIMIT = 1"),
        lambda: constants.write_text("LIMIT = 2"),
        lambda: constants.rename(tmp_path / "constants.py"),
        lambda: monkeypatch.setattr(numba, "__version__", "0.0"),
    ]
    stamps = [stamp.source_stamp(tmp_path)]
    for change in changes:
        change()
        stamps.append(stamp.source_stamp(tmp_path))
    assert len(set(stamps)) == 5
    (tmp_path / "notes.txt").write_text("not source")
    os.utime(tmp_path / "constants.py", (0, 0))
    assert stamp.source_stamp(tmp_path) == stamps[-1]


DAMAGE = {
    "empty": lambda content: b"",
    "cut": lambda content: content[: len(content) // 2],
    "flipped": lambda content: content[:-40] + bytes([content[-40] ^ 1]) + content[-39:],
}


@pytest.mark.parametrize("damage", DAMAGE)
@pytest.mark.parametrize("files", ["*.nbi", "*.nbc"])
@tuned_only
def test_a_damaged_file_is_replaced(folder, files, damage):
    compiles()
    (path,) = folder.glob(files)
    path.write_bytes(DAMAGE[damage](path.read_bytes()))
    assert compiles() and not compiles()


@tuned_only
def test_the_code_of_another_signature_is_not_run(folder):
    compiles(21), compiles(0.25)
    whole, fractional = sorted(folder.glob("*.nbc"))
    whole.write_bytes(fractional.read_bytes())
    assert compiles(21)


@tuned_only
def test_a_full_disk_costs_only_time(monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr("numba.core.caching.IndexDataCacheFile._open_for_write", full)
    assert compiles() and compiles()


@tuned_only
def test_a_folder_that_cannot_be_made_costs_only_time(tmp_path):
    (tmp_path / "cache").write_text("a file in the folder's place")
    assert compiles() and compiles()


@tuned_only
def test_a_cache_that_cannot_be_written_is_still_read(monkeypatch):
    def refuse(*_, **__):
        raise PermissionError

    compiles()
    monkeypatch.setattr(locations.Path, "mkdir", refuse)
    assert not compiles()


@pytest.mark.skipif(sys.platform == "win32", reason="there are no locks")
@tuned_only
def test_a_helper_leaves_a_claimed_kernel_alone():
    first, second = kernel(doubled), kernel(doubled)
    with first._cache.claimed():
        second.compile_if_unclaimed((numba.int64,))
        assert not first.is_cached((numba.int64,))
    second.compile_if_unclaimed((numba.int64,))
    assert not compiles()


@pytest.mark.parametrize("terminal", [False, True])
@tuned_only
def test_compiling_is_announced_once_and_only_to_a_watcher(monkeypatch, terminal):
    stream = io.StringIO()
    stream.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", stream)
    notice._tell_whoever_watches.cache_clear()
    kernel(doubled)(1), kernel(doubled)(1.0)
    assert stream.getvalue().count("is compiling") == terminal


def test_inner_kernels_of_every_kind_call_each_other():
    first = inlined_kernel(lambda pair: max(pair.left[0], pair.right))
    second = record_kernel(lambda pair: first(pair) + 1)
    third = inner_kernel(lambda pair: np.full(2, second(pair)))
    assert kernel(lambda pair: third(pair))(Pair(np.array([3.0]), 2.0)).tolist() == [4, 4]


@pytest.mark.parametrize("kinds", list(itertools.product([np.float32, np.float64], repeat=2)))
def test_lesser_is_the_minimum_in_the_wider_type(kinds):
    compiled = kernel(lambda first, second: lesser(first, second))
    for pair in itertools.product([-np.inf, -0.1, 0.0, 0.1, np.inf], repeat=2):
        first, second = (kind(value) for kind, value in zip(kinds, pair, strict=True))
        assert compiled(first, second) == min(float(first), float(second))


@tuned_only
def test_python_cannot_call_an_inner_kernel():
    with pytest.raises(TypeError, match="only other kernels"):
        inner_kernel(doubled)(1)


def test_argument_types_survive_the_list():
    frozen = np.zeros((3, 3), np.float32)[:, ::2]
    frozen.flags.writeable = False
    records = np.zeros(2, np.dtype([("row", "i4"), ("cost", "f8")], align=True))
    values = (frozen, records, np.zeros(2, bool), (1, 2), (1, (2.0, True)), Pair(1, 2.0), None, np.uint64(1))
    wanted = Specialisation("module", "name", tuple(map(numba.typeof, values)))
    assert Specialisation.of(wanted.entry) == wanted


def test_the_listed_kernels_exist():
    """After a change to a kernel's name or arguments, run `make kernels`."""
    listed = [*signatures.listed(signatures.FIRST), *signatures.listed(signatures.REST)]
    assert listed
    for wanted in map(Specialisation.of, listed):
        inspect.signature(wanted.kernel.py_func).bind(*wanted.arguments)


@pytest.mark.empty_cache
def test_nothing_is_left_to_compile_after_compiling_ahead(tmp_path):
    ahead = "from equiclust._precompile import compile_kernels; compile_kernels()"
    fit = """
import numpy as np, equiclust as eq
X = np.random.default_rng(1).lognormal(size=(50_000, 5))
eq.FairKMeans(7, verbose=1).fit(X, sensitive_features=X[:, 0] > 1)
wide = np.random.default_rng(1).normal(size=(50_000, 96)).astype(np.float32)
for limit in (None, 0.01):
    eq.FairKMeans(100, constraints=eq.Size(400, 600), effort=0.1, time_limit=limit, verbose=1).fit(wide)
"""
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    subprocess.run([sys.executable, "-c", ahead], env=environment, check=True)
    said = subprocess.run([sys.executable, "-c", fit], env=environment, check=True, capture_output=True, text=True)
    assert "done" in said.stdout and "compiling" not in said.stdout
