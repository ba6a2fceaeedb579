"""Sparse linear algebra, which knows nothing of flows."""
