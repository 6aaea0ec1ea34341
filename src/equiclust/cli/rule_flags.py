"""The flags of every constraint as one group, and --soft as another, for `declaring.flags`."""

import inspect
from dataclasses import replace
from typing import TYPE_CHECKING, Annotated, Any

from equiclust.cli.constraints import KINDS
from equiclust.cli.declaring import Text, Texts, option
from equiclust.cli.flag_values import listed_numbers, typed

if TYPE_CHECKING:
    from equiclust.cli.rules import Rule
    from equiclust.cli.softening import Softening


def constraints(
    rules_file: Annotated[
        Text,
        option(
            "Constraints", "--constraints", "FILE.toml", "More constraints, exact counts and linear rules among them."
        ),
    ] = None,
    parts: Annotated[
        Text,
        option("Constraints", "--parts", "A,B,C", "Unequal clusters, such as 70,15,15, for sizes, --even and --total."),
    ] = None,
    **given: Any,
) -> "list[Rule]":
    """The rules that the flags and the TOML file ask for."""
    from equiclust.cli.rules import Rule, rules_from_toml

    rules = []
    for name, entry in KINDS.items():
        own = {flag: given[flag] for flag in inspect.signature(entry.flags).parameters if flag in given}
        rules += [Rule.written(name, settings, typed=flags) for flags, settings in entry.flags(**own)]
    if parts is not None:
        rules = _in_parts(rules, parts)
    return rules + ([] if rules_file is None else rules_from_toml(rules_file))


def _in_parts(rules: "list[Rule]", text: str) -> "list[Rule]":
    """Rules that divide something evenly follow the parts. If none of them divides a size or a total, the sizes do."""
    from equiclust.cli.rules import Rule

    parts, flag = listed_numbers(text, "--parts"), typed("--parts", text)
    if min(parts.values() if isinstance(parts, dict) else parts) <= 0:
        raise ValueError(f"--parts takes a positive number for each cluster, as in 70,15,15, and not {text!r}.")
    divided, by_tolerance = [], False
    for rule in rules:
        relative = "tolerance" in rule.settings
        if "parts" in rule.kind.by_cluster and (relative or rule.kind.on_groups):
            rule = replace(rule, settings={**rule.settings, "parts": parts}, typed=f"{rule.typed} {flag}")
            by_tolerance |= relative
        divided.append(rule)
    return divided if by_tolerance else [*divided, Rule("size", {"parts": parts}, typed=flag)]


def softening(
    soft: Annotated[
        Texts,
        option(
            "Soft rules and old plans",
            "--soft",
            "RULE[=PRICE],…|all",
            "Let these rules be broken, as little as possible or at a price: total,apart-pairs=2.",
        ),
    ] = None,
) -> "Softening":
    from equiclust.cli.softening import Softening

    return Softening.read(soft or ())


constraints.__signature__ = inspect.Signature(  # type: ignore[attr-defined]
    [flag for entry in KINDS.values() for flag in inspect.signature(entry.flags).parameters.values()]
    + [inspect.signature(constraints).parameters[name] for name in ("parts", "rules_file")]
)
