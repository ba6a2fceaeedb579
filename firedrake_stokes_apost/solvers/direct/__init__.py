"""Solvers that factorise."""
