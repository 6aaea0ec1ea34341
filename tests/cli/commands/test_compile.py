"""`equiclust compile`."""

from pathlib import Path

from equiclust import _precompile


def test_compile_names_the_cache(run, monkeypatch):
    monkeypatch.setattr(_precompile, "compile_kernels", lambda: Path("kernels"))
    assert run("compile --json").json["cache"] == "kernels"
