"""The error of a quantity, from its dual problem."""
