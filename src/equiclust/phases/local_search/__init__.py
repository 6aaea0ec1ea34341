"""Local search among whole rows: simulated annealing with ruin and recreate, under adaptive penalties."""
