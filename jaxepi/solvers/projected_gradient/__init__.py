"""The default solver: a choice of starts, a descent direction and a line search."""
