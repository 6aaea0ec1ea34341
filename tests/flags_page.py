"""Makes `docs/flags.md` from the commands' own declarations. Running `manual.py` writes the page."""

import inspect
from collections import defaultdict

from typer.main import get_command

from equiclust.cli import app

OPENING = """\
<!-- Made by `python tests/manual.py docs/flags.md`. To change a line, change the flag's help in src/equiclust/cli. -->

# Flags

This page is made from the program, and says what each command's `--help` says. [Command line](command-line.md) has the
details that do not fit in a line. Every command takes `-h` or `--help`, and `equiclust --version` prints the version.
"""


def commands(group=None, path=()):
    """Each command, with the words that call it."""
    for name, command in (group or get_command(app)).commands.items():
        if hasattr(command, "commands"):
            yield from commands(command, (*path, name))
        else:
            yield " ".join((*path, name)), command


def _row(parameter):
    """A table row. Inside code in a table, GitHub needs a bar to be escaped and MkDocs does not, so there is none."""
    names = [] if parameter.param_type_name == "argument" else [", ".join(f"`{name}`" for name in parameter.opts)]
    values = [" or ".join(f"`{value}`" for value in parameter.metavar.split("|"))] if parameter.metavar else []
    notes = [parameter.help.replace("|", r"\|")] if parameter.help else []
    if parameter.required:
        notes.insert(0, "(Required.)")
    elif parameter.default is not None and parameter.default is not False:
        notes.append(f"Default: {parameter.default}.")
    return f"| {' '.join(names + values)} | {' '.join(notes)} |"


def _section(name, command, first_in):
    """`first_in` says under which command each row was given, so that none is given twice."""
    own, shared = defaultdict(list), defaultdict(list)
    for parameter in command.params:
        row, is_argument = _row(parameter), parameter.param_type_name == "argument"
        if not is_argument and first_in.setdefault(row, name) != name:
            shared[first_in[row]].append(f"`{parameter.opts[0]}`")
        else:
            own[parameter.rich_help_panel or "Arguments"].append(row)
    parts = [f"## {name}", inspect.cleandoc(command.help).split("\n\n")[0]]
    parts += ["\n".join([f"| {panel} | Meaning |", "|---|---|", *rows]) for panel, rows in own.items()]
    for other, names in shared.items():
        parts.append(f"It shares these flags with [`{other}`](#{other.replace(' ', '-')}): {', '.join(names)}.")
    return "\n\n".join(parts) + "\n"


def text():
    first_in = {}
    return "\n".join([OPENING, *(_section(name, command, first_in) for name, command in commands())])
