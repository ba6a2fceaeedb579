"""Exact solutions of the Stokes equations, in SymPy. This package does not need Firedrake."""

from .catalogue import get, names
from .domains import Box, Corner
from .parser import parse
from .rheology import Carreau, Glen, PowerLaw
from .solution import ExactSolution
from .symbols import FormulaError

__all__ = ["Box", "Carreau", "Corner", "ExactSolution", "FormulaError", "Glen", "PowerLaw", "get", "names", "parse"]
