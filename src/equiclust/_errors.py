"""The errors that callers can tell apart."""


class InfeasibleError(ValueError):
    """No labels can satisfy the constraints. The message names the cause and, where one was found, a fix."""


class TimeLimitError(RuntimeError):
    """No valid labels were found in the time allowed. Unlike `InfeasibleError`, some may exist."""
