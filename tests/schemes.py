"""Stokes solvers in plain Firedrake, as users write them. `bug` plants one fault in a solver."""

from functools import partial

import firedrake as fd
from firedrake import avg, div, dot, dS, ds, dx, grad, inner, jump, outer

DIRECT = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
DIRECT |= {"mat_mumps_icntl_14": 300, "mat_mumps_icntl_24": 1}


def factors(bug):
    """Gives 1, or the wrong factor if the bug is the one named. They are Constants, so all bugs share the kernels."""
    return lambda name, wrong: fd.Constant(wrong if bug == name else 1)


def solved(a, load, space, wall_velocity, parameters=DIRECT, **more):
    w = fd.Function(space)
    constants = fd.VectorSpaceBasis(constant=True, comm=space.comm)
    constant = fd.MixedVectorSpaceBasis(space, [space.sub(0), constants])
    walls = None if wall_velocity is None else fd.DirichletBC(space.sub(0), wall_velocity, "on_boundary")
    fd.solve(
        a == load, w, bcs=walls, nullspace=constant, transpose_nullspace=constant, solver_parameters=parameters, **more
    )
    return w.subfunctions


def mixed(problem, space, bug=None, tolerance=None):
    """Galerkin's method, for any pair that needs no terms on the facets."""
    data, wrong = problem.on(space.mesh().unique()), factors(bug)
    (u, p), (v, q) = fd.TrialFunctions(space), fd.TestFunctions(space)
    mu = fd.Constant(1) if bug == "no viscosity" else data.viscosity
    stress = mu * (grad(u) + grad(u).T if data.stress == "symmetric" else grad(u))
    a = wrong("viscosity", 1.002) * inner(stress, grad(v)) * dx
    a -= wrong("pressure sign", -1) * (p * div(v) + q * div(u)) * dx
    a += (1 - wrong("mass term", 0.99)) * inner(u, v) * dx
    a += (wrong("stiffer in x", 1.001) - 1) * mu * u[0].dx(0) * v[0].dx(0) * dx
    a += (1 - wrong("compressible", 1.01)) * p * q * dx
    load = wrong("force", 1.01) * inner(data.force, v) * dx(degree=1 if bug == "one-point load" else 8)
    if problem.boundary.keys() - {"on_boundary"}:
        load += inner(data.traction, v) * ds
    walls = wrong("walls at rest", 0) * data.wall_velocity
    if bug == "linear walls":
        walls = fd.Constant(1) * fd.Function(fd.VectorFunctionSpace(space.mesh().unique(), "CG", 1)).interpolate(walls)
    if tolerance is None:
        return solved(a, load, space, walls)
    blocks = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
    minres = {"ksp_type": "minres", "ksp_rtol": tolerance, "pc_type": "fieldsplit", "pc_fieldsplit_type": "additive"}
    minres |= {"ksp_atol": 1e-5 if bug == "absolute tolerance" else 1e-50}
    minres |= {"fieldsplit_0": blocks, "fieldsplit_1": blocks}
    return solved(a, load, space, walls, minres, Jp=(mu * inner(grad(u), grad(v)) + p * q / mu) * dx)


def taylor_hood(problem, mesh, degree, **options):
    space = fd.VectorFunctionSpace(mesh, "CG", degree) * fd.FunctionSpace(mesh, "CG", degree - 1)
    return mixed(problem, space, **options)


iterative = partial(taylor_hood, tolerance=1e-8)


def mini(problem, mesh, degree, **options):
    cell = mesh.ufl_cell()
    element = fd.FiniteElement("CG", cell, 1) + fd.FiniteElement("B", cell, mesh.geometric_dimension + 1)
    return mixed(problem, fd.VectorFunctionSpace(mesh, element) * fd.FunctionSpace(mesh, "CG", 1), **options)


def with_constant_pressure(family, order=1, vector=False):
    def solver(problem, mesh, degree, **options):
        velocities = (fd.VectorFunctionSpace if vector else fd.FunctionSpace)(mesh, family, order)
        return mixed(problem, velocities * fd.FunctionSpace(mesh, "DG", 0), **options)

    solver.__name__ = f"{family}{order}-P0"
    return solver


crouzeix_raviart = with_constant_pressure("CR", vector=True)
p2_p0 = with_constant_pressure("CG", 2, vector=True)
bernardi_raugel = with_constant_pressure("BR")
guzman_neilan = with_constant_pressure("GN")


def scott_vogelius(problem, mesh, degree, **options):
    velocities = fd.VectorFunctionSpace(mesh, "CG", degree, variant="alfeld")
    return mixed(problem, velocities * fd.FunctionSpace(mesh, "DG", degree - 1, variant="alfeld"), **options)


def interior_penalty(problem, mesh, degree, family="BDM", penalty=6.0, symmetry=1, bug=None):
    """With the velocity in BDM, RT, MTW or DG, and the penalty C p²/h."""
    data, wrong = problem.on(mesh), factors(bug)
    if family == "DG":
        velocities = fd.VectorFunctionSpace(mesh, "DG", degree)
    else:
        velocities = fd.FunctionSpace(mesh, family, degree + (family == "RT"))
    space = velocities * fd.FunctionSpace(mesh, "DG", degree - (family != "RT"))
    (u, p), (v, q) = fd.TrialFunctions(space), fd.TestFunctions(space)
    n, h, mu, g = fd.FacetNormal(mesh), fd.CellDiameter(mesh), data.viscosity, data.wall_velocity
    sigma = fd.Constant(penalty * degree**2) * wrong("small penalty", 0.1) / h ** wrong("no h", 0)
    sigma *= mu ** wrong("penalty without viscosity", 0)
    plus = wrong("one-sided h", 2) / 2
    on_facets = plus * sigma("+") + (1 - plus) * sigma("-")
    adjoint = fd.Constant(symmetry) * wrong("symmetry sign", -1) * wrong("no symmetry term", 0) * mu
    jump_u, jump_v = outer(jump(u), n("+")), outer(jump(v), n("+"))

    def on_walls(w):
        return (sigma * inner(w, v) - adjoint * wrong("symmetry sign on walls", -1) * inner(dot(grad(v), n), w)) * ds

    a = (mu * inner(grad(u), grad(v)) - p * div(v) - q * div(u)) * dx
    a += on_facets * inner(jump_u, jump_v) * dS - adjoint * inner(avg(grad(v)), jump_u) * dS
    a -= wrong("sum for mean", 2) * mu * inner(avg(grad(u)), jump_v) * dS
    a += on_walls(u) - wrong("no consistency on walls", 0) * mu * inner(dot(grad(u), n), v) * ds
    load = inner(data.force, v) * dx(degree=8) + wrong("no wall data", 0) * on_walls(g)
    if family != "DG":
        return solved(a, load, space, g)
    a += (avg(p) * jump(v, n) + avg(q) * jump(u, n)) * dS + (p * dot(v, n) + q * dot(u, n)) * ds
    return solved(a, load + q * dot(g, n) * ds, space, None)


def mardal_tai_winther(problem, mesh, degree):
    """Its facet dofs include the tangential mean, so it needs no penalty."""
    return mixed(problem, fd.FunctionSpace(mesh, "MTW", 1) * fd.FunctionSpace(mesh, "DG", 0))


def equal_order(problem, mesh, degree, stabilisation=0.1):
    """P1–P1, with Brezzi and Pitkäranta's stabilisation."""
    data = problem.on(mesh)
    space = fd.VectorFunctionSpace(mesh, "CG", 1) * fd.FunctionSpace(mesh, "CG", 1)
    (u, p), (v, q), mu = fd.TrialFunctions(space), fd.TestFunctions(space), data.viscosity
    weight = fd.Constant(stabilisation) * fd.CellDiameter(mesh) ** 2 / mu
    a = (mu * inner(grad(u), grad(v)) - p * div(v) - q * div(u) - weight * inner(grad(p), grad(q))) * dx
    return solved(a, inner(data.force, v) * dx(degree=8), space, data.wall_velocity)
