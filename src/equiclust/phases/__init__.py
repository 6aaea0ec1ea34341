"""The steps from a model to a solution. `equiclust.solve.plan` chooses among them."""
