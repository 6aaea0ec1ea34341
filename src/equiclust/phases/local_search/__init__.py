"""Local search among whole rows: simulated annealing under adaptive penalties, built from terms and moves."""
