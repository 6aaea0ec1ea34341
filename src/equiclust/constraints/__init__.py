"""Groups and their classes, constraints as limits and as linear rows, and the exact audit."""
