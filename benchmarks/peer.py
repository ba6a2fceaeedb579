"""The baseline: the same scheme in NGSolve, on one thread. Usage: peer.py DIMENSION CELLS DEGREE.

It is set up as an expert would: BDM without its high-order divergent functions, iterated penalty and
sparse Cholesky. The time covers assembly and the solve for the velocity, on a mesh already built.
"""

import json
import resource
import sys
import time
from collections.abc import Iterable

import ngsolve as ng
import numpy as np
import sympy as sp
from ngsolve.meshes import MakeStructured2DMesh, MakeStructured3DMesh

import manufactured


def coefficient(formulas: Iterable[sp.Expr], **shape: tuple[int, int]) -> ng.CoefficientFunction:
    names = [{name: getattr(ng, name) for name in ("sin", "cos", "sqrt", "atan2")}, "math"]
    parts = (sp.lambdify(sp.symbols("x y z"), formula, names)(ng.x, ng.y, ng.z) for formula in formulas)
    return ng.CF(tuple(map(ng.CF, parts)), **shape).Compile()


def solve(mesh: ng.Mesh, p: int, force: ng.CoefficientFunction, sigma: ng.CoefficientFunction) -> ng.GridFunction:
    space = ng.HDiv(mesh, order=p, dirichlet=".*", dgjumps=True, hodivfree=True)
    u, v = space.TnT()
    n = ng.specialcf.normal(mesh.dim)
    ju = u - u.Other()
    jv = v - v.Other()
    du, dv = (0.5 * (ng.Grad(w) + ng.Grad(w.Other())) * n for w in (u, v))
    tu, tv = (w - (w * n) * n for w in (u, v))
    grad_div = 1e3 * ng.div(u) * ng.div(v) * ng.dx  # a larger factor loses digits at degree 4
    a = ng.BilinearForm(space, symmetric=True)
    a += ng.InnerProduct(ng.Grad(u), ng.Grad(v)) * ng.dx + grad_div
    a += (sigma * ju * jv - du * jv - dv * ju).Compile() * ng.dx(skeleton=True)
    a += (sigma * tu * v - (ng.Grad(u) * n) * tv - (ng.Grad(v) * n) * tu).Compile() * ng.ds(skeleton=True)
    a.Assemble()
    penalty = ng.BilinearForm(grad_div, nonassemble=True)
    load = ng.LinearForm(force * v * ng.dx(bonus_intorder=4)).Assemble()
    inverse = a.mat.Inverse(space.FreeDofs(), inverse="sparsecholesky")
    velocity = ng.GridFunction(space)
    for _ in range(5):
        velocity.vec.data = inverse * load.vec
        load.vec.data -= penalty.mat * velocity.vec
    return velocity


def box(d: int, cells: int) -> ng.Mesh:
    return MakeStructured2DMesh(False, cells, cells) if d == 2 else MakeStructured3DMesh(False, cells, cells, cells)


def main(d: int, cells: int, p: int) -> None:
    exact = manufactured.get("smooth" if d == 2 else "smooth3d")
    mesh = box(d, cells)
    corners = np.array([v.point for v in mesh.vertices])[np.array([[v.nr for v in f.vertices] for f in mesh.facets])]
    diameter = ng.GridFunction(ng.FacetFESpace(mesh, order=0))
    diameter.vec.FV().NumPy()[:] = np.linalg.norm(corners[:, :, None] - corners[:, None], axis=3).max((1, 2))
    force = coefficient(exact.force)

    start = time.perf_counter()
    velocity = solve(mesh, p, force, (10 if d == 2 else 30) * p * p / diameter)
    seconds = time.perf_counter() - start

    miss = ng.Grad(velocity) - coefficient(exact.velocity.jacobian(sp.symbols("x y z")[:d]), dims=(d, d))
    error = ng.Integrate(ng.InnerProduct(miss, miss), mesh, order=2 * p + 6) ** 0.5
    print(json.dumps({"seconds": seconds, "error": error, "gigabytes": resource.getrusage(0).ru_maxrss * 1024e-9}))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
