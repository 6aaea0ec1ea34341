"""The move for cannot-links: two clusters exchange a Kempe chain."""

from equiclust._jit import record_kernel
from equiclust.phases.local_search.chance import new_mark
from equiclust.phases.local_search.changes import keep_if, move
from equiclust.phases.local_search.state import State

# Longer chains are as a rule whole clusters, which would only trade names.
_LONGEST_CHAIN = 256


@record_kernel
def flip_chain(s: State, item: int, target: int, allowed: float) -> None:
    """The chain is an item, those in `target` that it is kept apart from, theirs in its own cluster, and so on."""
    source, mark = s.items[item].label, new_mark(s)
    s.items[item].mark, s.listed[0].item, done, end = mark, item, 0, 1
    while done < end <= _LONGEST_CHAIN:
        own = s.listed[done].item
        opposite, first, last = source + target - s.items[own].label, s.items[own].pairs, s.items[own + 1].pairs
        for at in range(first, last):
            other = s.items[s.pairs[at].other]
            if other.label == opposite and other.mark != mark and s.pairs[at].weight > 0:
                other.mark, s.listed[end].item, end = mark, s.pairs[at].other, end + 1
        s.status[0].work += 1 + (last - first) / 16
        done += 1
    if done < end and len(s.clusters) > 2:
        return
    change = 0.0
    for at in range(end):
        change += move(s, s.listed[at].item, source + target - s.items[s.listed[at].item].label)
    keep_if(s, change, allowed)
