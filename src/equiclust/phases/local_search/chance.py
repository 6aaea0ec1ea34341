"""Random numbers for the kernels. They come from the state's own seed, so that threads do not affect them."""

import numpy as np

from equiclust._jit import inlined_kernel, uint64
from equiclust.phases.local_search.state import State


@inlined_kernel
def scrambled(number: int) -> int:
    """53 well-mixed bits, by the output function of SplitMix64."""
    bits = (uint64(number) ^ (uint64(number) >> uint64(30))) * uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> uint64(27))) * uint64(0x94D049BB133111EB)
    return np.int64(bits >> uint64(11))  # type: ignore[return-value]


@inlined_kernel
def uniform(s: State) -> float:
    """A random number from 0 up to but not including 1."""
    s.status[0].random += uint64(0x9E3779B97F4A7C15)
    return scrambled(s.status[0].random) * 2.0**-53


@inlined_kernel
def below(s: State, count: int) -> int:
    return int(uniform(s) * count)


@inlined_kernel
def allowance(s: State, temperature: float) -> float:
    """The rise in energy that a move may make, by Metropolis's rule."""
    return -temperature * np.log(1 - uniform(s))


@inlined_kernel
def new_mark(s: State) -> int:
    """A number that no item, cluster or node is marked with yet."""
    s.status[0].mark += 1
    return s.status[0].mark
