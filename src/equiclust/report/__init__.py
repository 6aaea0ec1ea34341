"""The plots of the command line's report, as Matplotlib functions. They work on labels from any tool."""

from equiclust.report.notebook import plot_burden, plot_clusters, plot_profiles, plot_shares, plot_sizes

__all__ = ["plot_burden", "plot_clusters", "plot_profiles", "plot_shares", "plot_sizes"]
