"""`equiclust compile`: pay for compilation ahead of the first fit."""

import time

from equiclust.cli import options
from equiclust.cli.declaring import command, flags
from equiclust.cli.messages import Messages


@command
def compile(say: Messages = flags(options.messages)) -> None:
    """Compile the engine for this machine now, so that no later run has to wait.

    Examples:
    equiclust compile
    NUMBA_CACHE_DIR=/opt/kernels equiclust compile
    """
    from equiclust._precompile import compile_kernels

    began = time.monotonic()
    with say.working():
        say.stage("Compiling")
        folder = compile_kernels()
    seconds = time.monotonic() - began
    say.result([f"The engine is compiled, in {folder}. That took {seconds:,.0f} s."], {"cache": str(folder)})
