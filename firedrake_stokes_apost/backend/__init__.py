"""Firedrake's assembly, spaces and meshes, and all that reaches below its public interface."""
