"""Pins: an item earns a reward in the cluster that it is pinned to. That of a hard pin outweighs everything else."""

from equiclust._jit import inlined_kernel, record_kernel
from equiclust.phases.local_search.state import State


@inlined_kernel
def pin_energy(s: State, item: int, cluster: int) -> float:
    energy = 0.0
    for at in range(s.items[item].pins, s.items[item + 1].pins):
        if s.pins[at].other == cluster:
            energy += s.pins[at].weight
    return energy


@record_kernel
def review_pins(s: State) -> float:
    paid = 0.0
    for number in range(len(s.items) - 1):
        item = s.items[number]
        for at in range(item.pins, s.items[number + 1].pins):
            pin = s.pins[at]
            if pin.other != item.label:
                paid, item.former = paid - pin.price, pin.other
                item.at_fault |= not pin.price
    return paid
