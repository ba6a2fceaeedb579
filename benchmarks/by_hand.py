"""The script that one would write by hand: the mixed form, and one form for each indicator. For p ≥ 2."""

import firedrake as fd
import numpy as np
from firedrake import avg, div, dot, dS, ds, dx, grad, inner, jump

from firedrake_stokes_apost.coefficients.conversion import to_ufl
from firedrake_stokes_apost.meshes.geometry import Geometry
from manufactured import ExactSolution


def solve_and_estimate(exact: ExactSolution, mesh: fd.MeshGeometry, p: int, penalty: float) -> float:
    """η for a flow with μ = 1."""
    formulas = exact.formulas
    geometry = Geometry(mesh)
    n = fd.FacetNormal(mesh)
    g, f, curl_f = (
        to_ufl(formula, mesh, fd.Constant(1)) for formula in (formulas.velocity, formulas.force, formulas.curl_force)
    )
    h = geometry.facet_function(geometry.facet_diameter)
    fine = 2 * p + 12
    sigma = fd.Constant(penalty) * p**2 / h
    across = fd.Identity(mesh.geometric_dimension) - fd.outer(n, n)

    space = fd.FunctionSpace(mesh, "RT", p + 1) * fd.FunctionSpace(mesh, "DG", p)
    u, pressure = fd.TrialFunctions(space)
    v, q = fd.TestFunctions(space)
    solution = fd.Function(space)
    a = (inner(grad(u), grad(v)) - pressure * div(v) - q * div(u) - 1e-8 * pressure * q) * dx
    a += (
        sigma("+") * inner(jump(u), jump(v))
        - inner(avg(grad(u)) * n("+"), jump(v))
        - inner(jump(u), avg(grad(v)) * n("+"))
    ) * dS
    a += (inner(across * u, sigma * v - grad(v) * n) - inner(grad(u) * n, across * v)) * ds
    load = inner(f, v) * dx(degree=fine) + inner(across * g, sigma * v - grad(v) * n) * ds(degree=fine)
    direct = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "umfpack"}
    fd.solve(a == load, solution, bcs=fd.DirichletBC(space.sub(0), g, "on_boundary"), solver_parameters=direct)

    u = solution.subfunctions[0]
    w = fd.TestFunction(fd.FunctionSpace(mesh, "DG", 0))
    size = fd.CellDiameter(mesh) / p
    moments = (fd.VectorFunctionSpace if curl_f.ufl_shape else fd.FunctionSpace)(mesh, "DG", p - 2)
    projected = fd.project(curl_f, moments, form_compiler_parameters={"quadrature_degree": fine})

    def inside(weight: object, value: object) -> fd.Form:
        return avg(weight) * inner(value, value) * avg(w) * dS

    def wall(weight: object, value: object) -> fd.Form:
        return weight * inner(value, value) * w * ds(degree=fine)

    residual = projected + fd.curl(div(grad(u)))
    forms = [
        size**4 * inner(residual, residual) * w * dx,
        size**4 * inner(curl_f - projected, curl_f - projected) * w * dx(degree=fine),
        inside(p**2 / h, jump(u)) + wall(p**2 / h, across * (u - g)),
        inside(h / p, jump(grad(u)) * across("+")) + wall(h / p, dot(grad(u - g), across)),
        inside(h / p, jump(grad(u)) * n("+")),
        inside((h / p) ** 3, across("+") * jump(div(grad(u)))),
    ]
    res, osc, sta, tan, nor, tan_delta = (fd.assemble(form).dat.data_ro.sum() for form in forms)
    return float(np.sqrt(tan + min(p * sta + nor + tan_delta + res + osc, p**2 * (sta + nor + osc))))
