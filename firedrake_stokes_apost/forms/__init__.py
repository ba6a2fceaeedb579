"""Assembles UFL forms with NumPy, so that nothing is compiled."""
