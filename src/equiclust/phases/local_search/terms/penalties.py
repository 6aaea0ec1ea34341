"""How a penalty adapts: it rises while its rule is broken, and falls slowly while the rule holds."""

import numpy as np

from equiclust._jit import inlined_kernel


@inlined_kernel
def adapted(penalty: float, broken: bool, scale: float, stage: np.ndarray) -> float:
    settings = stage[0]
    penalty *= settings.rise if broken else settings.fall
    return min(max(penalty, settings.least_penalty * scale, settings.floor), settings.most_penalty)
