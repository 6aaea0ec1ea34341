"""The flag --soft: which rules may be broken, and at what price."""

import re
import shlex
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

from equiclust.cli.constraints import KINDS, kind_of
from equiclust.cli.failures import offer_soft
from equiclust.cli.flag_values import price
from equiclust.cli.rules import Rule, can_be_soft, softened
from equiclust.cli.tables.table import fold
from equiclust.constraints.base import Constraint
from equiclust.constraints.groups import suggestion
from equiclust.constraints.soft import Soft, unwrapped

_ALL = "all"


def _key(name: str) -> str:
    """A rule's name without its case or dashes, so that --with-one-of and [withoneof] are one."""
    rule, colon, column = name.partition(":")
    return re.sub(r"[-_\s]", "", rule.casefold()) + colon + fold(column)


def _names_of(rule: Rule) -> list[str]:
    """What --soft may call a rule, the narrowest name first: total:kg, a flag such as max-size, or its kind."""
    flags = [word[2:] for word in shlex.split(rule.typed or "") if word.startswith("--")]
    column = rule.settings.get(rule.kind.amounts or "")
    by_default = ["tolerance"] if rule.name == "proportional" else []
    return [*([] if column is None else [f"{rule.name}:{column}"]), *flags, *by_default, rule.name]


def _names_of_constraint(constraint: Constraint) -> list[str]:
    kind = kind_of(constraint)
    column = getattr(unwrapped(constraint), kind.amounts or "", None)
    name = kind.name.lower()
    return [*([] if column is None else [f"{name}:{column}"]), *["tolerance"] * (name == "proportional"), name]


@dataclass(frozen=True)
class Softening:
    """The entries of --soft, each a name as it was typed and its price or None."""

    prices: Mapping[str, float | None] = field(default_factory=dict)

    @classmethod
    def read(cls, values: Iterable[str]) -> "Softening":
        prices: dict[str, float | None] = {}
        for entry in (entry for value in values for entry in value.split(",")):
            name, equals, amount = entry.strip().removeprefix("--").partition("=")
            if not name or _key(name) in map(_key, prices):
                raise ValueError(f"--soft takes all, or each rule once, as in total,apart-pairs=2. It has {entry!r}.")
            if (kind := KINDS.get(_key(name))) and not can_be_soft(kind):
                raise ValueError(f"--{name} cannot be soft, so leave it out of --soft.")
            prices[name] = price(amount, f"--soft {name}") if equals else None
        return cls(prices)

    def _entry(self, names: Sequence[str], is_soft: bool) -> str | None:
        """The entry that applies to a rule. "all" leaves the price of a rule that is soft already."""
        entries = {_key(entry): entry for entry in self.prices}
        return next((entries[key] for key in map(_key, [*names, *[_ALL] * (not is_soft)]) if key in entries), None)

    def check(self, rules: Sequence[Rule], constraints: Sequence[Constraint]) -> None:
        """Refuse an entry that names none of the run's rules, nor any of the constraints that come from elsewhere."""
        named = [_names_of(rule) for rule in rules if can_be_soft(rule.kind)]
        named += [_names_of_constraint(each) for each in constraints if can_be_soft(kind_of(each))]
        known = list(dict.fromkeys(name for names in named for name in names))
        for entry in self.prices:
            if not known:
                raise ValueError("--soft lets rules be broken, but no rule is given that could be. Add one.")
            if _key(entry) not in (_ALL, *map(_key, known)):
                raise ValueError(f"--soft names {entry!r}, which is not a rule of this run. {suggestion(entry, known)}")

    def of_rules(self, rules: Sequence[Rule]) -> list[Rule]:
        changed = []
        for rule in (side for whole in rules for side in self._sides(whole)):
            entry = self._entry(_names_of(rule), rule.soft) if can_be_soft(rule.kind) else None
            changed.append(rule if entry is None else replace(rule, soft=True, price=self.prices[entry]))
        return changed

    def _sides(self, rule: Rule) -> Iterator[Rule]:
        """--min-size and --max-size make one rule, unless --soft names either by itself."""
        words = shlex.split(rule.typed or "")
        if words[::2] != ["--min-size", "--max-size"] or not self._entry(["min-size", "max-size"], True):
            yield rule
            return
        for side, flag in (("min", words[:2]), ("max", words[2:])):
            yield replace(rule, settings={side: rule.settings[side]}, typed=shlex.join(flag))

    def of_constraints(self, constraints: Sequence[Constraint], cost_unit: float) -> list[Constraint]:
        """The same for constraints that the user did not type, such as a saved model's. They go by their kinds."""
        changed = []
        for each in constraints:
            names = _names_of_constraint(each)
            entry = self._entry(names, isinstance(each, Soft)) if can_be_soft(kind_of(each)) else None
            changed.append(each if entry is None else softened(unwrapped(each), self.prices[entry], cost_unit))
        offer_for(changed)
        return changed


def offer_for(constraints: Sequence[Constraint], rules: Sequence[Rule] | None = None) -> None:
    """Have refusals suggest --soft for the hard ones among the constraints, which come from `rules` if given."""
    for position, constraint in enumerate(constraints):
        if isinstance(constraint, Soft) or not can_be_soft(kind_of(constraint)):
            continue
        names = _names_of_constraint(constraint) if rules is None else _names_of(rules[position])
        plain = [name for name in names if ":" not in name]
        offer_soft(repr(constraint), "size" if plain[:2] == ["min-size", "max-size"] else plain[0])
