def pytest_make_parametrize_id(val, argname):
    """Compressed bytes hold the time of their making, and every test process must give a case the same name."""
    return argname if isinstance(val, bytes) else None
