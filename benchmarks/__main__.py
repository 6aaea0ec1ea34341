"""Run benchmarks by name: `python benchmarks [--data FOLDER] NAME ...`. With no name, list them.

Figures go to standard output. Those outside their goals are repeated on standard error, and make the exit code 1.
"""

import argparse
import inspect
import os
import platform
import sys
import traceback
from importlib import import_module, metadata
from pathlib import Path

from harness import BENCHMARKS, ENVIRONMENTS


def describe_machine() -> str:
    cpuinfo = Path("/proc/cpuinfo")
    lines = cpuinfo.read_text().splitlines() if cpuinfo.exists() else []
    model = next((line.split(":")[1].strip() for line in lines if line.startswith("model name")), platform.machine())
    versions = ", ".join(f"{name} {metadata.version(name)}" for name in ("numpy", "numba", "scikit-learn", "highspy"))
    return f"{model}, {os.cpu_count()} cores; Python {platform.python_version()}, {versions}"


def command_line() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME")
    parser.add_argument("--data", type=Path, default=Path("data"), help="the folder of public data sets")
    parser.add_argument("--effort", type=float, default=1.0, help="the estimators' effort")
    parser.add_argument("--only", default="*", metavar="CASES", help="cases by name, such as 'SJC*,lin318_040'")
    parser.add_argument("--environments", type=Path, default=ENVIRONMENTS, help="where peers are installed")
    return parser


def options_of(name: str) -> list[str]:
    """A benchmark takes an option by having a parameter of that name, after the folder of data."""
    return list(inspect.signature(BENCHMARKS[name]).parameters)[1:]


def list_benchmarks() -> None:
    for name, function in BENCHMARKS.items():
        flags = "".join(f" [--{option}]" for option in options_of(name))
        print(f"{name:20}{function.__doc__}{flags}")


def run(name: str, options: argparse.Namespace) -> list[str]:
    """Print one benchmark's figures, and return those that are outside their goals. An error spares the others."""
    print(f"\n## {name}\n", flush=True)
    outside = []
    try:
        for met, line in BENCHMARKS[name](options.data, **{key: getattr(options, key) for key in options_of(name)}):
            print(line, flush=True)
            if met is not None and not met:
                outside.append(f"{name}: {line}")
    except Exception as error:
        traceback.print_exc()
        outside.append(f"{name}: stopped by {error!r}")
    return outside


def main() -> int:
    for path in sorted(Path(__file__).parent.glob("bench_*.py")):
        import_module(path.stem)
    parser = command_line()
    options = parser.parse_intermixed_args()
    if unknown := [name for name in options.names if name not in BENCHMARKS]:
        parser.error(f"there is no benchmark {unknown[0]!r}. Give no name to list them.")
    if not options.names:
        list_benchmarks()
        return 0
    print(describe_machine())
    outside = [line for name in options.names for line in run(name, options)]
    if outside:
        print("\nOutside their goals:", *outside, sep="\n  ", file=sys.stderr)
    return 1 if outside else 0


if __name__ == "__main__":
    sys.exit(main())
