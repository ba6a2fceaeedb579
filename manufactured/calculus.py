"""Vector calculus in x, y, z. A piecewise formula is differentiated piece by piece."""

from typing import TypeAlias

import sympy as sp

from .identities import as_piecewise, is_one_piece, vanishes
from .parameters import with_values
from .symbols import COORDINATES

Vector: TypeAlias = sp.ImmutableMatrix


class _Remainder(sp.Function):
    """Mod, with the derivatives that it has between its jumps."""

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        return sp.S.One if argindex == 1 else (self - self.args[0]) / self.args[1]


def gradient(field: sp.Expr, dimension: int) -> Vector:
    """∇φ."""
    field = as_piecewise(field).replace(sp.Mod, _Remainder)
    return Vector([field.diff(c).replace(_Remainder, sp.Mod) for c in COORDINATES[:dimension]])


def jacobian(field: Vector) -> sp.ImmutableMatrix:
    """∇u, with ∂u_i/∂x_j in row i and column j."""
    return sp.ImmutableMatrix([list(gradient(component, len(field))) for component in field])


def divergence(field: Vector) -> sp.Expr:
    """∇·u."""
    return jacobian(field).trace()


def laplacian(field: Vector) -> Vector:
    """Δu."""
    return Vector([divergence(gradient(component, len(field))) for component in field])


def stress(velocity: Vector, viscosity: sp.Expr, form: str) -> sp.ImmutableMatrix:
    """The viscous stress S: μ∇u, or in the "symmetric" form μ(∇u + ∇uᵀ)."""
    slopes = jacobian(velocity)
    return viscosity * (slopes + slopes.T if form == "symmetric" else slopes)


def curl(field: Vector) -> sp.Expr | Vector:
    """∇×u: the scalar ∂u_y/∂x − ∂u_x/∂y in 2D. The curl of a gradient is an exact zero."""
    slopes = jacobian(field)

    def component(i: int, j: int) -> sp.Expr:
        difference = slopes[i, j] - slopes[j, i]
        return sp.S.Zero if vanishes(difference) and is_one_piece(difference) else difference

    if len(field) == 2:
        return component(1, 0)
    return Vector([component(i, j) for i, j in ((2, 1), (0, 2), (1, 0))])


def degree(expression: sp.Basic) -> int | None:
    """An upper bound on the polynomial degree in x, y, z, or None for any other function."""
    expression = with_values(expression)
    if not expression.has(*COORDINATES):
        return 0
    if expression.is_Symbol:
        return 1
    parts = [degree(part) for part in (list(expression) if expression.is_Matrix else expression.args)]
    known = [part for part in parts if part is not None]
    if len(known) < len(parts):
        return None
    if expression.is_Matrix or expression.is_Add:
        return max(known)
    if expression.is_Mul:
        return sum(known)
    if expression.is_Pow and expression.exp.is_Integer and expression.exp > 0:
        return known[0] * int(expression.exp)
    return None
