"""The plots of the command line's report, as Matplotlib functions. They work on labels from any tool."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from equiclust.report.notebook import plot_burden, plot_clusters, plot_profiles, plot_shares, plot_sizes

__all__ = ["plot_burden", "plot_clusters", "plot_profiles", "plot_shares", "plot_sizes"]


def __getattr__(name: str) -> Any:
    """The plots load on first use, since every command needs this package and most of them draw nothing."""
    if name not in __all__:
        raise AttributeError(f"module 'equiclust.report' has no attribute {name!r}")
    return getattr(import_module("equiclust.report.notebook"), name)


def __dir__() -> list[str]:
    return __all__
