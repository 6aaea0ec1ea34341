import pytest

from equiclust._run import running
from equiclust.phases.assignment.parameters import AssignmentParameters
from equiclust.phases.rounding.parameters import CoreParameters, RoundingParameters


@pytest.fixture(autouse=True)
def serial_blas():
    """Solvers that are made directly work as they do inside a call: small products gain nothing from threads."""
    with running(1):
        yield


@pytest.fixture
def parameters(seed):
    """On odd seeds, a few rows are solved as many are: prices come first, and then a core of the rows near ties."""
    core = CoreParameters(few_costs=0, rows_per_cell=0.5) if seed % 2 else CoreParameters()
    return AssignmentParameters(rounding=RoundingParameters(core=core))
