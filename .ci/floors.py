"""Print, as constraints for pip, the lowest version of each package that pyproject.toml allows."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text("utf-8"))["project"]
for requirements in (project["dependencies"], *project["optional-dependencies"].values()):
    for requirement in requirements:
        found = re.fullmatch(r"([\w.-]+)(?:\[.*?\])?>=([\w.]+)[^;]*(;.*)?", requirement)
        if found:
            print(f"{found[1]}=={found[2]}{found[3] or ''}")
        elif not requirement.startswith(f"{project['name']}["):
            raise SystemExit(f"pyproject.toml gives no lowest version in {requirement!r}. Add one with >=.")
