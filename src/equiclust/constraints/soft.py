"""`Soft`: a rule that may be broken."""

from collections.abc import Hashable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

from equiclust.constraints.base import Constraint
from equiclust.constraints.limits import Census, Limit
from equiclust.constraints.loads import Load
from equiclust.storage.values import storable


@storable
@dataclass(frozen=True, repr=False)
class Soft(Constraint):
    """A rule that may be broken, at a price or as little as possible.

    A *breach* is how far the rule is from being met, summed over clusters and bounds. It is a weight for sizes and
    groups, is in the column's units for a `Total`, and in those units times the cluster's size for a `Mean`. It counts
    the broken pairs of `Together` and `Apart`, the rows of `Pin`, `WithOneOf` and `Radius`, and the extra pieces of
    `Connected`.

    Args:
        rule: one constraint.
        price: what each unit of breach adds to the objective, in units of the cost. With None, the least breach comes
            first and the cost second.

    Examples:
        >>> import equiclust as eq
        >>> verdict = eq.audit([0, 0, 0, 1], constraints=eq.Soft(eq.Size(max=2), price=5))
        >>> verdict.ok, verdict.breach_totals
        (True, (1,))
    """

    rule: Any
    price: Any = None

    def __repr__(self) -> str:
        return f"Soft({self.rule!r})" if self.price is None else f"Soft({self.rule!r}, price={self.price!r})"

    def _validate(self) -> None:
        if not isinstance(self.rule, Constraint):
            raise ValueError(
                f"Soft takes one constraint, such as Soft(Size(max=30)); got {self.rule!r:.60}. "
                "For several, wrap each in a Soft of its own."
            )
        if isinstance(self.rule, Soft):
            raise ValueError(f"{self.rule!r} is soft already. Use one Soft, with one price.")
        if self.rule._never_soft:
            raise ValueError(f"{self.rule!r} cannot be soft. {self.rule._never_soft}")
        if self.price is not None:
            self._require_one("price", "a finite number of 0 or more", 0, 1e300)

    def _limits(self, census: Census, n_clusters: int) -> Iterator[Limit]:
        """A soft rule sets no hard limit. `soft_limits_of` gives those of the rule inside."""
        return iter(())

    def _clusters(self) -> int:
        return self.rule._clusters()

    def _loads(self) -> tuple[Load, ...]:
        return self.rule._loads()

    def _site_columns(self) -> tuple[Hashable, ...]:
        return self.rule._site_columns()

    def _absolute(self) -> Constraint | None:
        absolute = self.rule._absolute()
        return None if absolute is None else Soft(absolute, self.price)

    @property
    def _names_rows(self) -> bool:
        return self.rule._names_rows


def unwrapped(constraint: Constraint) -> Constraint:
    """The rule inside a `Soft`, and any other constraint itself."""
    return constraint.rule if isinstance(constraint, Soft) else constraint


def soft_limits_of(constraints: Iterable[Constraint], census: Census, n_clusters: int) -> list[tuple[Soft, Limit]]:
    softs = (each for each in constraints if isinstance(each, Soft))
    return [(soft, limit) for soft in softs for limit in soft.rule._limits(census, n_clusters)]
