"""Run benchmarks by name: `python benchmarks [--data FOLDER] NAME ...`. With no name, list them."""

import argparse
import os
import platform
import sys
from importlib import import_module, metadata
from pathlib import Path

from harness import BENCHMARKS


def describe_machine() -> str:
    cpuinfo = Path("/proc/cpuinfo")
    lines = cpuinfo.read_text().splitlines() if cpuinfo.exists() else []
    model = next((line.split(":")[1].strip() for line in lines if line.startswith("model name")), platform.machine())
    versions = ", ".join(f"{name} {metadata.version(name)}" for name in ("numpy", "numba", "scikit-learn", "highspy"))
    return f"{model}, {os.cpu_count()} cores; Python {platform.python_version()}, {versions}"


def main() -> int:
    for path in sorted(Path(__file__).parent.glob("bench_*.py")):
        import_module(path.stem)
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME")
    parser.add_argument("--data", type=Path, default=Path("data"), help="the folder of public data sets")
    options = parser.parse_args()
    if not options.names or set(options.names) - set(BENCHMARKS):
        for name, function in BENCHMARKS.items():
            print(f"{name:18}{function.__doc__}")
        return 2 if options.names else 0
    print(describe_machine())
    short = False
    for name in options.names:
        for met, line in BENCHMARKS[name](options.data):
            print("     " if met is None else "ok   " if met else "SHORT", name, line, flush=True)
            short |= met is not None and not met
    return int(short)


if __name__ == "__main__":
    sys.exit(main())
