"""Ways to find the constrained least-squares optimum."""
