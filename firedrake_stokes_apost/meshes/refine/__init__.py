"""Refinement by bisection, which keeps curved boundaries."""
