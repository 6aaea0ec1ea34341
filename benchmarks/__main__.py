"""Run benchmarks by name: `python benchmarks [--data FOLDER] NAME ...`. With no name, list them.

Figures go to standard output. Those outside their goals are repeated on standard error, and make the exit code 1.
With --write, each benchmark that runs to its end also replaces its block in docs/benchmarks.md. If no name is given,
--write runs them all.
"""

import argparse
import inspect
import os
import platform
import shlex
import sys
import time
import traceback
from datetime import date
from importlib import import_module, metadata
from pathlib import Path

import page
from environments import PACKAGES, peer_python
from harness import BENCHMARKS, Line


def describe_machine() -> str:
    cpuinfo = Path("/proc/cpuinfo")
    lines = cpuinfo.read_text().splitlines() if cpuinfo.exists() else []
    model = next((line.split(":")[1].strip() for line in lines if line.startswith("model name")), platform.machine())
    packages = "equiclust", "numba", "scikit-learn"
    versions = ", ".join(f"{name} {metadata.version(name)}" for name in packages)
    return f"{model}, {os.cpu_count()} cores; Python {platform.python_version()}, {versions}; {date.today()}"


def command_line() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME")
    parser.add_argument("--data", type=Path, default=Path("data"), help="the folder of public data sets")
    parser.add_argument("--effort", type=float, default=1.0, help="the estimators' effort")
    parser.add_argument("--only", default="*", metavar="CASES", help="cases by name, such as 'SJC*,lin318_040'")
    parser.add_argument("--page", type=Path, default=page.PAGE, help="the page that --write and --clear change")
    action = parser.add_mutually_exclusive_group()
    action.add_argument(
        "--write", action="store_true", help="put the figures of the named benchmarks, or all, on the page"
    )
    action.add_argument("--clear", action="store_true", help="drop the figures of the named benchmarks, or of all")
    action.add_argument("--install", metavar="PEERS", help=f"only install these peers, of: {', '.join(PACKAGES)}")
    return parser


def options_of(name: str) -> list[str]:
    """A benchmark takes an option by having a parameter of that name, after the folder of data."""
    return list(inspect.signature(BENCHMARKS[name]).parameters)[1:]


def summary_of(name: str) -> str:
    return inspect.getdoc(BENCHMARKS[name]).splitlines()[0]


def command_for(name: str, options: argparse.Namespace) -> str:
    """The command that repeats a run, apart from the folder of data."""
    words, defaults = ["python", "benchmarks", name], command_line()
    for option in options_of(name):
        if (value := getattr(options, option)) != defaults.get_default(option):
            words += [f"--{option}", str(value)]
    return shlex.join(words)


def list_benchmarks() -> None:
    for name, function in BENCHMARKS.items():
        flags = "".join(f" [--{option}]" for option in options_of(name))
        print(f"{name:20}{' '.join(function.__doc__.split())}{flags}")


def run(name: str, options: argparse.Namespace) -> list[str]:
    """Print one benchmark's figures, and return those that are outside their goals. An error spares the others."""
    print(f"\n## {name}\n", flush=True)
    lines: list[Line] = []
    stopped = []
    began = time.perf_counter()
    try:
        for line in BENCHMARKS[name](options.data, **{key: getattr(options, key) for key in options_of(name)}):
            print(line[1], flush=True)
            lines.append(line)
    except Exception as error:
        traceback.print_exc()
        stopped.append(f"{name}: stopped by {error!r}" + (", so its block is unchanged" if options.write else ""))
    print(f"\n{name} took {time.perf_counter() - began:.0f} s.", flush=True)
    if options.write and not stopped:
        block = page.measured(summary_of(name), command_for(name, options), lines, describe_machine())
        page.rewrite(options.page, {name: block})
    return [f"{name}: {line.strip()}" for met, line in lines if met is not None and not met] + stopped


def require_blocks(names: list[str], path: Path, parser: argparse.ArgumentParser) -> None:
    """Refuse before anything is measured."""
    if not path.is_file():
        parser.error(f"there is no page {path}.")
    for name in names:
        if page.names_on(path).count(name) != 1:
            parser.error(
                f"{path} needs one block for {name}: the lines '<!-- benchmark {name} -->' and '<!-- end -->'."
            )


def main() -> int:
    for path in sorted(Path(__file__).parent.glob("bench_*.py")):
        import_module(path.stem)
    parser = command_line()
    options = parser.parse_intermixed_args()
    if unknown := [name for name in options.names if name not in BENCHMARKS]:
        parser.error(f"there is no benchmark {unknown[0]!r}. Give no name to list them.")
    if options.install:
        for peer in options.install.split(","):
            if peer not in PACKAGES:
                parser.error(f"there is no peer {peer!r}. Choose from {', '.join(PACKAGES)}.")
            print(peer_python(peer))
        return 0
    if not (options.names or options.write or options.clear):
        list_benchmarks()
        return 0
    names = options.names or list(BENCHMARKS)
    if options.write or options.clear:
        require_blocks(names, options.page, parser)
    if options.clear:
        page.rewrite(
            options.page, {name: page.unmeasured(summary_of(name), f"python benchmarks {name}") for name in names}
        )
        return 0
    print(describe_machine())
    outside = [line for name in names for line in run(name, options)]
    if outside:
        print("\nOutside their goals:", *outside, sep="\n  ", file=sys.stderr)
    return 1 if outside else 0


if __name__ == "__main__":
    sys.exit(main())
