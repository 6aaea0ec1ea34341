"""Declaring a command that shares groups of flags with others.

A group is a function from its flags to one value (see `options.py`). A command asks for that value::

    @command
    def count(file: InputFile, read: "ReadOptions" = flags(reading), say: Messages = flags(messages)) -> None:
        with say.working():
            ...

    app.command(cls=Command)(count)

The command then has all the group's flags, and its errors become messages and exit codes (see `failures.py`).
"""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import typer
from typer.core import TyperCommand, TyperGroup

from equiclust.cli.collector import libraries_loaded
from equiclust.cli.failures import reporting_failures

Text = str | None
Texts = list[str] | None


def option(panel: str | None, names: str, metavar: str | None, help: str, **more: Any) -> Any:
    """A flag under a heading of `--help`. `names` is "--output -o"; a switch has no `metavar`."""
    return typer.Option(*names.split(), metavar=metavar or "", help=help, rich_help_panel=panel, **more)


def _as_switch(option: Any) -> Any:
    """Typer would show `--help` as taking a value."""
    if option is not None:
        option.metavar = ""
    return option


class Command(TyperCommand):
    def get_help_option(self, ctx: Any) -> Any:
        return _as_switch(super().get_help_option(ctx))


class CommandGroup(TyperGroup):
    def get_help_option(self, ctx: Any) -> Any:
        return _as_switch(super().get_help_option(ctx))


@dataclass(frozen=True)
class _Group:
    build: Callable[..., Any]
    parameters: dict[str, inspect.Parameter]


def flags(group: Callable[..., Any], *, without: tuple[str, ...] = ()) -> Any:
    """The default of a parameter that stands for a group's flags. Those named in `without` keep their defaults."""
    parameters = inspect.signature(group).parameters
    return _Group(group, {name: parameter for name, parameter in parameters.items() if name not in without})


def command(function: Callable[..., None]) -> Callable[..., None]:
    """A function that Typer can register, with each group's flags in the place of its parameter."""
    declared = inspect.signature(function).parameters
    groups = {name: each.default for name, each in declared.items() if isinstance(each.default, _Group)}
    flat = [
        parameter.replace(kind=inspect.Parameter.KEYWORD_ONLY)
        for name, own in declared.items()
        for parameter in (groups[name].parameters.values() if name in groups else [own])
    ]

    def run(**given: Any) -> None:
        with reporting_failures():
            built = {
                name: group.build(**{flag: given.pop(flag) for flag in group.parameters})
                for name, group in groups.items()
            }
            libraries_loaded()  # Building the flags' values has imported the engine.
            function(**given, **built)

    run.__name__, run.__doc__ = function.__name__, function.__doc__
    run.__signature__ = inspect.Signature(flat)  # type: ignore[attr-defined]
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in flat}
    return run
