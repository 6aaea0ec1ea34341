"""The errors that callers can tell apart."""

from typing import Any

from equiclust._public import is_public, reduced


class _PublicError(Exception):
    """An error that is pickled under its public name."""

    def __reduce__(self) -> Any:
        return reduced(self, vars(self), *self.args) if is_public(type(self)) else super().__reduce__()


class InfeasibleError(_PublicError, ValueError):
    """No labels can satisfy the constraints. The message names the cause and, where one was found, a fix.

    Examples:
        >>> import equiclust as eq
        >>> try:
        ...     eq.assign([[0], [1], [2]], [[0], [2]], eq.Size(max=1))
        ... except eq.InfeasibleError as error:
        ...     print(error)
        2 clusters of at most 1 hold 2 rows, but there are 3. Use ...
    """


class TimeLimitError(_PublicError, RuntimeError):
    """No valid labels were found in the time allowed. Unlike `InfeasibleError`, some may exist.

    Examples:
        >>> import equiclust as eq
        >>> model = eq.FairKMeans(2, constraints=eq.Apart([(0, 1)]), time_limit=10)
        >>> try:
        ...     model = model.fit([[0], [1], [9], [10]])
        ... except eq.TimeLimitError:
        ...     model = model.set_params(time_limit=60, effort=10).fit([[0], [1], [9], [10]])
        >>> bool(model.labels_[0] != model.labels_[1])
        True
    """
