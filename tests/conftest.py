import numpy as np
import pytest


def pytest_make_parametrize_id(val, argname):
    """Compressed bytes hold the time of their making, and every test process must give a case the same name."""
    return argname if isinstance(val, bytes) else None


@pytest.fixture(autouse=True)
def seeded_by_default():
    """`random_state=None` draws from NumPy's global generator, which would tie a test to those that ran before it."""
    np.random.seed(0)
