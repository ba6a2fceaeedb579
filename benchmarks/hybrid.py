"""The strongest baseline: hybridised H(div)-DG in NGSolve, with projected jumps and static condensation.

    hybrid.py DIMENSION CELLS DEGREE       one solve of the smooth flow
    hybrid.py NAME ERROR DEGREE SECONDS    adapt until the relative error is below ERROR, or the time is up

It is another scheme in the same divergence-free space, so it is compared at equal ‖∇_h(u − u_h)‖. It stops on its true
error, and measuring that is not timed.
"""

import json
import resource
import sys
import time
from typing import TypeAlias

import ngsolve as ng
import numpy as np
import sympy as sp
from netgen import geom2d, occ
from peer import box, coefficient

import manufactured

Field: TypeAlias = ng.CoefficientFunction


def tangential(w: Field, dimension: int) -> Field:
    n = ng.specialcf.normal(dimension)
    return w - (w * n) * n


def solve(mesh: ng.Mesh, p: int, force: Field, wall: Field | None = None) -> ng.GridFunction:
    d = mesh.dim
    n = ng.specialcf.normal(mesh.dim)
    space = ng.HDiv(mesh, order=p, dirichlet=".*", hodivfree=True)
    space *= ng.TangentialFacetFESpace(mesh, order=p, dirichlet=".*", highest_order_dc=True, hide_highest_order_dc=True)
    (u, uhat), (v, vhat) = space.TnT()
    ju = tangential(u - uhat, d)
    jv = tangential(v - vhat, d)
    sigma = 3 * p * (p - 1 + d) / ng.specialcf.mesh_size
    grad_div = 1e4 * ng.div(u) * ng.div(v) * ng.dx
    a = ng.BilinearForm(space, symmetric=True, condense=True, eliminate_hidden=True)
    a += ng.InnerProduct(ng.Grad(u), ng.Grad(v)) * ng.dx + grad_div
    a += (sigma * ju * jv - (ng.Grad(u) * n) * jv - (ng.Grad(v) * n) * ju).Compile() * ng.dx(element_boundary=True)
    a.Assemble()
    load = ng.LinearForm(force * v * ng.dx(bonus_intorder=4)).Assemble()
    inverse = a.mat.Inverse(space.FreeDofs(True), inverse="sparsecholesky")
    penalty = ng.BilinearForm(grad_div, nonassemble=True)
    w = ng.GridFunction(space)
    if wall is not None:
        for part in w.components:
            part.Set(wall, ng.BND, bonus_intorder=6)
    side = (load.vec + a.harmonic_extension_trans * load.vec).Evaluate()
    for step in range(3):  # iterated penalty
        w.vec.data += inverse * (side - a.mat * w.vec)
        if step < 2:
            side.data -= (penalty.mat * w.vec).Evaluate()
    w.vec.data += a.harmonic_extension * w.vec + a.inner_solve * load.vec
    return w


def norm(mesh: ng.Mesh, p: int, field: Field) -> float:
    return ng.Integrate(ng.InnerProduct(field, field), mesh, order=2 * p + 6) ** 0.5


def data(name: str) -> tuple[Field, Field, Field]:
    """The force, the velocity and its gradient."""
    exact = manufactured.get(name, viscosity=1)
    gradient = exact.velocity.jacobian(sp.symbols("x y z")[: exact.dimension])
    return coefficient(exact.force), coefficient(exact.velocity), coefficient(gradient, dims=gradient.shape)


def one_solve(d: int, cells: int, p: int) -> dict[str, float]:
    force, _, gradient = data("smooth" if d == 2 else "smooth3d")
    mesh = box(d, cells)
    start = time.perf_counter()
    velocity = solve(mesh, p, force).components[0]
    return {"seconds": time.perf_counter() - start, "error": norm(mesh, p, ng.Grad(velocity) - gradient)}


def first_mesh(name: str) -> ng.Mesh:
    if name == "corner3d":
        return ng.Mesh(occ.OCCGeometry(occ.Box((0, 0, 0), (1, 1, 1))).GenerateMesh(maxh=0.5))
    shape = geom2d.SplineGeometry()
    corners = [shape.AppendPoint(*corner) for corner in ((0, 0), (1, 0), (1, 1), (-1, 1), (-1, -1), (0, -1))]
    for ends in zip(corners, corners[1:] + corners[:1], strict=True):
        shape.Append(["line", *ends])
    return ng.Mesh(shape.GenerateMesh(maxh=0.5))


def refine(mesh: ng.Mesh, w: ng.GridFunction) -> None:
    """Dörfler's marking, with θ = 1/2, on the jumps."""
    jump = tangential(w.components[0] - w.components[1], mesh.dim)
    form = jump * jump / ng.specialcf.mesh_size * ng.dx(element_boundary=True)
    squares = np.array(ng.Integrate(form, mesh, element_wise=True))
    order = np.argsort(-squares)
    marked = np.zeros(mesh.ne, bool)
    marked[order[: 1 + np.searchsorted(np.cumsum(squares[order]), 0.5 * squares.sum())]] = True
    mesh.SetRefinementFlags(marked.tolist())
    mesh.Refine()


def adapt(name: str, target: float, p: int, limit: float) -> dict[str, float]:
    force, wall, gradient = data(name)
    mesh = first_mesh(name)
    seconds = 0.0
    solves = 0
    while True:
        start = time.perf_counter()
        w = solve(mesh, p, force, wall)
        seconds = seconds + time.perf_counter() - start
        solves = solves + 1
        error = norm(mesh, p, ng.Grad(w.components[0]) - gradient) / norm(mesh, p, gradient)
        if error <= target or seconds > limit:
            return {"seconds": seconds, "error": error, "solves": solves, "cells": mesh.ne}
        start = time.perf_counter()
        refine(mesh, w)
        seconds += time.perf_counter() - start


if __name__ == "__main__":
    words = sys.argv[1:]
    if words[0].isdecimal():
        figures = one_solve(*map(int, words))
    else:
        figures = adapt(words[0], float(words[1]), int(words[2]), float(words[3]))
    print(json.dumps(figures | {"gigabytes": resource.getrusage(0).ru_maxrss * 1024e-9}))
