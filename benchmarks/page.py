"""The marked blocks of docs/benchmarks.md. Each holds one benchmark's figures, or one line if it has none."""

import re
import textwrap
from collections.abc import Iterable
from pathlib import Path

from equiclust._files import replacing

PAGE = Path(__file__).resolve().parents[1] / "docs" / "benchmarks.md"
_BLOCK = re.compile(r"^<!-- benchmark (?P<name>\w+) -->\n(?:(?!<!--).*\n)*<!-- end -->$", re.MULTILINE)
_MISSED = "†"


def names_on(page: Path) -> list[str]:
    return [block["name"] for block in _BLOCK.finditer(page.read_text("utf-8"))]


def unmeasured(summary: str, command: str) -> str:
    return f"`{command}`: {summary}"


def measured(summary: str, command: str, lines: Iterable[tuple[bool | None, str]], machine: str) -> str:
    """Rows of a table stay as they are, and any other line is a paragraph."""
    parts, missed = [unmeasured(summary, command), ""], False
    for met, line in lines:
        mark = "" if met is None or met else f" {_MISSED}"
        missed |= bool(mark)
        if line.startswith("|"):
            parts.append(line.replace(" |", f"{mark} |", 1))
        else:
            parts += ["", _wrapped(line.strip() + mark)]
    legend = f"{_MISSED} misses the benchmark's goal. " if missed else ""
    return "\n".join([*parts, "", _wrapped(f"*{legend}Measured on {machine}.*")])


def _wrapped(paragraph: str) -> str:
    return textwrap.fill(paragraph, 120, break_long_words=False, break_on_hyphens=False)


def rewrite(page: Path, contents: dict[str, str]) -> None:
    """Replace these benchmarks' blocks and nothing else. The page is never seen half written."""

    def filled(block: re.Match) -> str:
        name = block["name"]
        return f"<!-- benchmark {name} -->\n\n{contents[name]}\n\n<!-- end -->" if name in contents else block[0]

    text = _BLOCK.sub(filled, page.read_text("utf-8"))
    with replacing(page) as draft:
        draft.write_text(text, "utf-8", newline="\n")
