"""MPI and PETSc helpers, and the only code that reaches below Firedrake's public interface."""
