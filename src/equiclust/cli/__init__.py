"""The command line: arguments in, messages out. Each command is a file in `commands`.

A command takes its flags (`options`, `rule_flags`), loads a table (`loading`, `tables`, `maps`), calls the library,
describes the result (`describing`) and delivers it (`outputs`). Typer loads inside `main`, where Ctrl-C is handled.
"""

import os
import signal
import sys
from typing import Any, NoReturn

from equiclust.cli.collector import sparing_libraries
from equiclust.cli.exits import Exit


def __getattr__(name: str) -> Any:
    if name != "app":
        raise AttributeError(f"module 'equiclust.cli' has no attribute {name!r}")
    from equiclust.cli.program import app

    return app


def _leave(code: int) -> NoReturn:
    """End the process at once. A worker thread may be compiling, and an ordinary exit would wait for it."""
    if code == Exit.INTERRUPTED:
        print("Interrupted.", file=sys.stderr, flush=True)
    os._exit(code)


def _unraisable(event: Any) -> None:
    """Python drops an exception inside a callback from the compiler, and a request to stop must not be dropped."""
    if isinstance(event.exc_value, KeyboardInterrupt | SystemExit):
        _leave(Exit.TERMINATED if isinstance(event.exc_value, SystemExit) else Exit.INTERRUPTED)
    sys.__unraisablehook__(event)


def main() -> None:
    """The `equiclust` program."""
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    # SIGTERM becomes an exception, so that scratch files are removed on the way out.
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(Exit.TERMINATED))
    sys.unraisablehook = _unraisable
    try:
        with sparing_libraries():
            from equiclust.cli.program import app

            app(prog_name="equiclust")
    except KeyboardInterrupt:
        _leave(Exit.INTERRUPTED)
    except SystemExit as stop:
        if stop.code in (Exit.INTERRUPTED, Exit.TERMINATED):
            _leave(int(stop.code))
        raise
