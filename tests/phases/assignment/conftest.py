import pytest

from equiclust._run import running


@pytest.fixture(autouse=True)
def serial_blas():
    """Solvers that are made directly work as they do inside a call: small products gain nothing from threads."""
    with running(1):
        yield
