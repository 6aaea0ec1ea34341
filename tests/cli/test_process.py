"""What only a real process shows: imports, signals and terminals."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest

posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals and terminals")
FIT = ["fit", "people.csv", "-k", "2", "--protect", "sex", "-o", "out.csv"]


def started(prelude, arguments, **streams):
    code = f"{prelude}\nfrom equiclust.cli import main\nmain()"
    streams = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE} | streams
    return subprocess.Popen([sys.executable, "-c", code, *arguments], text=True, **streams)


@pytest.mark.parametrize("name", ["fit", "assign", "audit", "sweep", "compile"])
def test_help_has_examples_and_loads_no_engine(name):
    heavy = "{'numpy', 'polars', 'numba', 'matplotlib'}"
    prelude = f"import atexit, sys; atexit.register(lambda: print('loaded', sorted({heavy} & set(sys.modules))))"
    out, _ = started(prelude, [name, "--help"]).communicate(timeout=60)
    assert f"equiclust {name} " in out.split("Examples:")[1] and out.endswith("loaded []\n") and "<bool>" not in out


def test_a_fit_loads_no_plotting_and_collects_garbage_only_among_new_objects(people):
    prelude = """
import atexit, gc, sys
from equiclust.cli.messages import Messages
Messages.result = lambda *_: print(gc.isenabled(), gc.get_freeze_count() > len(gc.get_objects()) / 2)
atexit.register(lambda: print("matplotlib" in sys.modules, len(gc.get_objects()) < 1000))
"""
    assert started(prelude, FIT).communicate(timeout=120)[0].split() == ["True", "True", "False", "True"]


@posix
@pytest.mark.parametrize(("sent", "code"), [("SIGKILL", -9), ("SIGINT", 130), ("SIGTERM", 143)])
def test_a_run_stopped_while_writing_leaves_the_old_output(people, sent, code):
    Path("out.csv").write_text("old")
    prelude = """
import time
from equiclust.cli.tables import writing
def half(file, *_):
    file.write(b"name,x"); file.flush(); print("writing", flush=True); time.sleep(60)
writing._write_text = half
"""
    process = started(prelude, FIT)
    assert process.stdout.readline() == "writing\n"
    process.send_signal(getattr(signal, sent))
    _, error = process.communicate(timeout=30)
    assert process.returncode == code and "Traceback" not in error and Path("out.csv").read_text() == "old"
    assert len(list(Path().glob(".*.partial"))) == (sent == "SIGKILL")


@posix
def test_compilation_is_announced_and_ctrl_c_stops_it(people, tmp_path):
    process = started("", FIT, env=os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "empty")})
    assert any(line.startswith("Compiling") for line in iter(process.stderr.readline, ""))
    process.send_signal(signal.SIGINT)
    _, error = process.communicate(timeout=30)
    assert process.returncode == 130 and error == "Interrupted.\n" and not Path("out.csv").exists()


@posix
def test_progress_shows_on_a_terminal(people):
    screen, terminal = os.openpty()
    process = started("", FIT, stderr=terminal, env=os.environ | {"TERM": "xterm"})
    os.close(terminal)
    shown = b""
    try:
        while more := os.read(screen, 4096):
            shown += more
    except OSError:  # how Linux says that the other end is closed
        pass
    os.close(screen)
    assert "No violation" in process.communicate(timeout=60)[0] and b"Clustering" in shown
