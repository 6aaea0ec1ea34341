from dataclasses import FrozenInstanceError, dataclass

import pytest

from equiclust._parameters import Parameters, fraction


@dataclass(frozen=True)
class Example(Parameters):
    steps: int = 10
    chance: float = fraction(0.5)


@pytest.mark.parametrize("given", [{"steps": -1}, {"chance": 1.5}, {"chance": float("nan")}])
def test_a_value_out_of_range_is_refused_by_name(given):
    with pytest.raises(ValueError, match=f"Example.{next(iter(given))}"):
        Example(**given)


def test_parameters_cannot_be_changed():
    with pytest.raises(FrozenInstanceError):
        Example(steps=3).steps = 4
