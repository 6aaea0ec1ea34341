"""The flags of every constraint as one group, for `declaring.flags`."""

import inspect
from typing import TYPE_CHECKING, Annotated, Any

from equiclust.cli.constraints import KINDS
from equiclust.cli.declaring import Text, option

if TYPE_CHECKING:
    from equiclust.cli.rules import Rule


def constraints(
    rules_file: Annotated[
        Text,
        option(
            "Constraints", "--constraints", "FILE.toml", "More constraints, exact counts and linear rules among them."
        ),
    ] = None,
    **given: Any,
) -> "list[Rule]":
    """The rules that the flags and the TOML file ask for."""
    from equiclust.cli.rules import Rule, rules_from_toml

    rules = []
    for name, entry in KINDS.items():
        own = {flag: given[flag] for flag in inspect.signature(entry.flags).parameters if flag in given}
        rules += [Rule(name, settings, typed=typed) for typed, settings in entry.flags(**own)]
    return rules + ([] if rules_file is None else rules_from_toml(rules_file))


constraints.__signature__ = inspect.Signature(  # type: ignore[attr-defined]
    [flag for entry in KINDS.values() for flag in inspect.signature(entry.flags).parameters.values()]
    + [inspect.signature(constraints).parameters["rules_file"]]
)
