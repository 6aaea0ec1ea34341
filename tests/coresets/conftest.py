"""Parameters that make tiny inputs take the paths of large ones."""

import pytest

from equiclust.coresets import summarise
from equiclust.coresets.parameters import CoresetParameters


@pytest.fixture
def use_parameters(monkeypatch):
    """The public functions take no tuned numbers, so these replace the defaults where the arguments are read."""
    return lambda **parts: monkeypatch.setattr(summarise, "CoresetParameters", lambda: CoresetParameters(**parts))
