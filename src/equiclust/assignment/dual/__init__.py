"""The smoothed dual: entropic optimal transport in its semi-dual, solved by Newton steps with ε-scaling."""
