"""The tree gives the same cheapest centres as a scan of them all. A bound that missed one would be too high."""

import numpy as np
import pytest

from equiclust.phases.dual.priced_tree import PricedTree

DRAWS = {
    "plain": lambda rng, shape: rng.normal(size=shape),
    "long tails": lambda rng, shape: rng.standard_cauchy(shape),
    "ties": lambda rng, shape: rng.integers(0, 3, shape).astype(float),
    "one place": lambda rng, shape: np.ones(shape),
    "far from 0": lambda rng, shape: 1e9 + rng.normal(size=shape),
}


@pytest.mark.parametrize("draw", DRAWS.values(), ids=DRAWS)
@pytest.mark.parametrize("k", [1, 2, 16, 17, 33, 256, 1001])
def test_the_cheapest_centres_are_those_of_a_scan(draw, k):
    rng = np.random.default_rng(k)
    for width, count in ((1, 1), (3, min(k, 10)), (12, min(k, 40))):
        points, centers, prices = draw(rng, (60, width)), draw(rng, (k, width)), -draw(rng, k)
        priced = ((points[:, None] - centers) ** 2).sum(axis=2) + prices
        found = PricedTree.of(centers, prices).cheapest(points, count)
        assert all(len(set(row)) == count for row in found.tolist())
        np.testing.assert_allclose(
            np.take_along_axis(priced, found, axis=1), np.sort(priced, axis=1)[:, :count], rtol=1e-14, atol=1e-13
        )
