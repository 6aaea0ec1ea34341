"""From a model to an audited result: the plan of phases, the number of clusters, and the finish."""
