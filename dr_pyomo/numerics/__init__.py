"""A Pyomo model as sparse functions, and the linear algebra on them."""
