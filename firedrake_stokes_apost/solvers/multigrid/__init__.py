"""The multigrid solver."""
