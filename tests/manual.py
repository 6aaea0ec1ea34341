"""Runs the manual's examples. As a script, it rewrites their outputs and pictures, and the page of flags.

A page's blocks run in order, in a folder that holds a copy of `examples/`. A block's opening line says what it is:

    python                  runs, and keeps its names for the next one
    python title="src/…"    runs as if it stood in that file
    sh                      runs line by line; a line that should fail ends in `# exit code 3`, say
    toml title="a.toml"     is written to that file, as is any other block that is titled with a file's name
    text title="Output"     is what the block above it prints
    text title="Error"      is the same for a block that fails, and the tests compare its first sentence
"""

import importlib
import io
import os
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
import textwrap
from contextlib import chdir, redirect_stderr, redirect_stdout
from dataclasses import dataclass
from pathlib import Path
from unittest import mock

import flags_page
from matplotlib import pyplot
from PIL import Image

import equiclust._api  # noqa: F401  (it registers the constraints, before a page adds one)
from equiclust.cli import app
from equiclust.cli.constraints import KINDS
from equiclust.storage.values import _STORABLE

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
FLAGS = ROOT / "docs/flags.md"
BLOCK = re.compile(r'^```(?P<language>\w+)(?: title="(?P<title>[^"]+)")?\n(?P<text>.*?)^```', re.MULTILINE | re.DOTALL)
PICTURE = re.compile(r"!\[[^]]*\]\(([^)]+)\)")
# Whether a command prints this depends on what ran before it.
COMPILING = re.compile(r"^Compiling for this machine.*\n", re.MULTILINE)
# Installing needs a network, and the benchmarks need public data and a quiet machine.
SKIPPED = re.compile(r"(make|pip|\S*python benchmarks)\b")
# The widest output that the site shows without scrolling.
COLUMNS = 96


@dataclass
class Shown:
    """A block of output on a page, and what the example above it really printed."""

    block: re.Match
    printed: str


def run_page(page, folder):
    shutil.copytree(ROOT / "examples", folder / "examples")
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    names, shown, printed = {"__name__": "__main__"}, [], ""
    with (
        chdir(folder),
        mock.patch.dict(os.environ, COLUMNS=str(COLUMNS), PATH=path),
        # One page defines a constraint of its own.
        mock.patch.dict(KINDS),
        mock.patch.dict(_STORABLE),
    ):
        for block in BLOCK.finditer(page.read_text("utf-8")):
            if block["title"] in ("Output", "Error"):
                shown.append(Shown(block, printed))
            elif block["language"] == "python":
                printed = _run_python(block, names)
            elif block["language"] == "sh":
                printed = "".join(map(_run_command, _commands(block["text"])))
            elif block["title"]:
                Path(block["title"]).write_text(block["text"], "utf-8")
    pyplot.close("all")
    return shown


def _run_python(block, names):
    if block["title"]:
        module = block["title"].removeprefix("src/").removesuffix(".py").replace("/", ".")
        names.update(vars(importlib.import_module(module)))
    with redirect_stdout(io.StringIO()) as printed:
        exec(compile(block["text"], "example", "exec"), names)
    return printed.getvalue()


def _commands(text):
    lines = text.replace("\\\n", " ").splitlines()
    return [line for line in lines if line.strip() and not SKIPPED.match(line)]


def _run_command(line):
    expected = re.search(r"# exit code (\d+)", line)
    words = shlex.split(line, comments=True)
    # A process for each command would spend most of its time on imports.
    in_process = words[:1] == ["equiclust"] and not re.search(r"[|<>*$&;]", line)
    code, printed = _run_equiclust(words) if in_process else _run_in_shell(line)
    assert code == (int(expected[1]) if expected else 0), f"{line}\nexited with {code}:\n{printed}"
    return COMPILING.sub("", printed)


def _run_equiclust(words):
    printed = io.TextIOWrapper(io.BytesIO(), "utf-8", write_through=True)
    code = 0
    with mock.patch.object(sys, "argv", words), redirect_stdout(printed), redirect_stderr(printed):
        try:
            app(prog_name="equiclust")
        except SystemExit as stop:
            code = stop.code or 0
    return code, printed.buffer.getvalue().decode(errors="replace")


def _run_in_shell(line):
    ran = subprocess.run(["sh", "-c", line], stdout=subprocess.PIPE, stderr=subprocess.STDOUT, check=False)
    return ran.returncode, ran.stdout.decode(errors="replace")


def _as_shown(printed):
    """Long lines are folded, as a terminal would."""
    lines = [line.rstrip() for line in printed.strip("\n").splitlines()]
    return "".join(f"{textwrap.fill(line, COLUMNS, break_on_hyphens=False)}\n" for line in lines)


def refresh(page, draw_maps):
    if page == FLAGS:
        page.write_text(flags_page.text(), "utf-8")
    text = page.read_text("utf-8")
    with tempfile.TemporaryDirectory() as folder:
        for shown in reversed(run_page(page, Path(folder))):
            start, end = shown.block.span("text")
            text = text[:start] + _as_shown(shown.printed) + text[end:]
        draw_maps(page.name, Path(folder))
        for picture in PICTURE.findall(text):
            if (drawn := Path(folder, Path(picture).name)).exists():
                small = Image.open(drawn).convert("RGB").quantize(128, Image.Quantize.MAXCOVERAGE)
                small.save(page.parent / picture, optimize=True)
    page.write_text(text, "utf-8")


if __name__ == "__main__":
    sys.path.insert(0, str(ROOT / "examples"))
    from draw_maps import redraw

    for each in [Path(name).resolve() for name in sys.argv[1:]] or PAGES:
        print(each.relative_to(ROOT), flush=True)
        refresh(each, redraw)
