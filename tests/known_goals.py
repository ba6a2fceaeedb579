"""Flows with a goal whose true value is known by other means. Each function gives (problem, mesh, goal, value)."""

import math
from functools import partial

import firedrake as fd
import numpy as np
import sympy as sp
from helpers import DATA, ROOT, cubes, distorted, ring, tagged
from scipy.integrate import quad

import firedrake_stokes_apost as fsa
import manufactured
from manufactured.symbols import x, y, z

THROUGH = {"inlet": fsa.FlowRate(1), "outlet": fsa.Pressure(0)}
DRIVEN = {1: fsa.Pressure(1), 2: fsa.Pressure(0)}
DROP = fsa.MeanPressure("inlet", relative_to="outlet")
#: The pressure drops of the chips are from series, for the bend in Bessel's functions.
CHIPS = {"swept": 61.47441831, "straight": 61.47441831, "bend": 23.3344183}


def integral(formula, *breaks):
    """Gauss's rule over a box, whose axes are cut at their `breaks`, and graded towards zero."""
    nodes, weights = np.polynomial.legendre.leggauss(20 if len(breaks) < 3 else 8)
    rules = []
    for own in breaks:
        graded = np.unique([*own, *np.outer([own[0], own[-1]], 0.25 ** np.arange(16 - 2 * len(breaks))).ravel()])
        ends = graded[(graded >= own[0]) & (graded <= own[-1])]
        half = np.diff(ends)[:, None] / 2
        rules.append(((ends[:-1, None] + half * (1 + nodes)).ravel(), (half * weights).ravel()))
    points = np.meshgrid(*(rule[0] for rule in rules), indexing="ij")
    values = sp.lambdify((x, y, z)[: len(breaks)], formula)(*points) + 0 * points[0]
    for _, own in reversed(rules):
        values = values @ own
    return float(values)


def duct(width=1, across=2, high=2):
    """Boussinesq's series. The duct is 1 high, and as long as it is wide."""
    odd = np.arange(1.0, 20_001, 2)
    value = (1 - (192 / (np.pi**5 * width * odd**5) * np.tanh(odd * np.pi * width / 2)).sum()) / 12
    return fsa.StokesProblem(boundary=DRIVEN), fd.BoxMesh(2, across, high, width, width, 1), fsa.Flux(2), value


def _along_x(removed, tag_of=lambda centre: 3):
    """A duct of length 3, whose section is made of squares from (−1, 1)²."""
    vertices, cells = cubes((1, 2, 2), removed)
    return tagged(
        vertices * (3, 2, 2) - (0, 1, 1), cells, lambda c: 1 if c[0] < 1e-9 else 2 if c[0] > 3 - 1e-9 else tag_of(c)
    )


def edge():
    """A duct of L-shaped section, with a re-entrant edge. The value is the L-shape's torsional rigidity."""
    mesh = _along_x(lambda cube: cube[1] == cube[2] == 1)
    return fsa.StokesProblem(boundary=DRIVEN), mesh, fsa.Flux(2), 0.2140758036 / 3


def _poisson_flux(viscosity, is_slip):
    """∫ w for −div μ∇w = 1/3 on (−1, 1)², by Lagrange elements on a mesh that is graded towards the lines x, y = 0."""
    steps = 0.4 ** np.arange(24)
    ticks = np.unique([*-steps, 0, *steps, *np.linspace(-1, 1, 9), *(1 - steps[1:5]), *(steps[1:5] - 1)])
    mesh = fd.TensorRectangleMesh(ticks, ticks, quadrilateral=True, comm=fd.COMM_SELF)
    space = fd.FunctionSpace(mesh, "Q", 4)
    u, v, w, (a, b) = fd.TrialFunction(space), fd.TestFunction(space), fd.Function(space), fd.SpatialCoordinate(mesh)
    form = viscosity(a, b) * fd.inner(fd.grad(u), fd.grad(v)) * fd.dx
    form += 1e20 * fd.conditional(is_slip(a, b), 0, 1) * u * v * fd.ds
    fd.solve(form == v / 3 * fd.dx, w, solver_parameters={"ksp_type": "preonly", "pc_type": "lu"})
    return fd.assemble(w * fd.dx)


def stick_slip():
    """Half of a square duct's floor slips, so the stress grows like r^−½ along a line."""
    mesh = _along_x(lambda cube: False, lambda centre: 4 if centre[1] > 0 and centre[2] < -0.999 else 3)
    value = _poisson_flux(lambda a, b: 1, lambda a, b: fd.And(fd.And(a > 0, a < 1 - 1e-9), b < -1 + 1e-9))
    return fsa.StokesProblem(boundary=DRIVEN | {4: fsa.FreeSlip()}), mesh, fsa.Flux(2), value


def slab(aspect):
    """Ice 1 km thick on a slope, in 16×4 cells of this aspect ratio."""
    problem = fsa.StokesProblem("1e14*exp(2*y/1000)", (78, -8927), {4: fsa.Traction()})
    mesh = fd.PeriodicRectangleMesh(16, 4, 4000 * aspect, 1000, direction="x")
    return problem, mesh, fsa.MeanVelocity((1, 0)), 7.8e-7 * quad(lambda s: (1 - s) ** 2 * np.exp(-2 * s), 0, 1)[0]


def chip(name):
    """Water in a channel of 500 by 50 µm."""
    problem = fsa.StokesProblem(1e-3, boundary=THROUGH | {"inlet": fsa.FlowRate(1e-10)})
    return problem, fsa.read_mesh(DATA / f"{name}.geo", scale=1e-6), DROP, CHIPS[name]


def tee():
    """The value is from a run at degree 7 with 308,000 dofs, whose bar was 0.012."""
    problem = fsa.StokesProblem(1e-3, boundary=THROUGH | {"inlet": fsa.FlowRate(1e-10), "branch": fsa.Pressure(0)})
    return problem, fsa.read_mesh(DATA / "tee.geo", scale=1e-6), DROP, 44.18


def pillar(order=None):
    problem = fsa.StokesProblem(boundary=THROUGH | {"inlet": fsa.FlowRate(4)})
    return problem, fsa.read_mesh(ROOT / "examples" / "pillar.geo", order=order), fsa.Drag("pillar", (1, 0)), 132.357451


def array():
    """The reference is the force on a cell over the mean speed in all of it, which is 0.7 of that in the fluid."""
    mesh = fsa.read_mesh(DATA / "array.geo", periodic=True)
    return fsa.StokesProblem(force=(1, 0)), mesh, fsa.MeanVelocity((1, 0)), 1 / 102.8813 / 0.7


def pipe():
    problem = fsa.StokesProblem(1e-3, boundary=THROUGH | {"inlet": fsa.FlowRate(1e-9)})
    return problem, fsa.read_mesh(DATA / "pipe.geo"), DROP, 8e-3 * 4e-3 * 1e-9 / (math.pi * 1e-12)


def sphere():
    moving = {"on_boundary": fsa.Velocity((0, 0, 1)), "sphere": fsa.Velocity((0, 0, 0)), "symmetry": fsa.FreeSlip()}
    goal = fsa.Drag("sphere", (0, 0, 1))
    return fsa.StokesProblem(boundary=moving), fsa.read_mesh(DATA / "sphere.geo"), goal, 1.5 * math.pi * 5.947374


def bearing(torque):
    """Wannier's series, for a shaft of radius 1 mm that lies 0.9 mm off the centre of its cup."""
    turning = ("-y", "x - 0.9e-3")
    problem = fsa.StokesProblem(0.1, boundary={"shaft": fsa.Velocity(turning)})
    goal = fsa.Integral("force", turning, boundary="shaft") if torque else fsa.Drag("shaft", (0, 1))
    mesh = fsa.read_mesh(DATA / "bearing.geo", scale=1e-3)
    return problem, mesh, goal, -4.084487666309e-6 if torque else 3.932039458953564e-3


def couette():
    problem = fsa.StokesProblem(boundary={"inner": fsa.Velocity(("-y", "x"))})
    return problem, ring(order=8), fsa.Integral("force", ("-y", "x"), boundary="inner"), -16 * math.pi / 3


def cut_layer():
    """A stiff layer that the mesh does not follow. The shear stress is uniform, so the drag is 1/∫ dy/μ."""
    boundary = {4: fsa.Velocity((1, 0)), 1: fsa.Pressure(), 2: fsa.Pressure()}
    problem = fsa.StokesProblem("conditional(abs(y - 0.41) < 0.2, 1e3, 1)", boundary=boundary)
    return problem, fd.UnitSquareMesh(4, 4), fsa.Drag(3, (1, 0)), 1 / (0.6 + 0.4e-3)


def work():
    """The work of the force, whose dual is the flow itself."""
    exact = manufactured.get("smooth", 1)
    value = integral(sum(f * u for f, u in zip(exact.force, exact.velocity, strict=True)), (0, 1), (0, 1))
    return fsa.StokesProblem(force=exact.force), fd.UnitSquareMesh(2, 2), fsa.Integral("velocity", exact.force), value


def junction():
    """The value is from degree 5 at 270,000 dofs, by residual estimates and longest edges, with a bar of 2e-10."""
    problem = fsa.StokesProblem(boundary=THROUGH | {"branch": fsa.Pressure(0)})
    return problem, fsa.read_mesh(DATA / "junction.geo"), fsa.Flux("branch"), 0.20444372002


def weighted(name, weight, **parameters):
    """∫ u·w for a flow of the catalogue."""
    exact = manufactured.get(name, **parameters)
    density = sum(u * w for u, w in zip(exact.velocity, weight, strict=True))
    domain = exact.domain
    if name == "lshape":
        value = integral(density, (-1, 0, 1), (0, 1)) + integral(density, (-1, 0), (-1, 0))
    elif name.startswith("shell"):
        polar = density.subs({x: x * sp.cos(y), y: x * sp.sin(y)}, simultaneous=True) * x
        value = integral(polar, (1.22, 2.22), np.linspace(0, 2 * np.pi, 5))
    else:
        value = integral(density, *(np.linspace(a, b, 5) for a, b in zip(domain.lower, domain.upper, strict=True)))
    slip = {"slip": "on_boundary"} if name in ("solcx", "solkz", "shell-slip") else {}
    return fsa.StokesProblem.from_exact(exact, **slip), fsa.initial_mesh(exact), fsa.Integral("velocity", weight), value


def wavy(length, goal):
    """A flow that varies on the scales of a box of this length and of height 1, with tractions on two sides."""
    stream = (y**3 + sp.sin(3 * y + 1)) * sp.exp(x / length) + y * sp.cos(2 * x / length)
    exact = manufactured.ExactSolution.from_stream_function(stream, length * sp.cos(x / length) + y, 3.0)
    u, pressure = sp.Matrix(exact.velocity), exact.pressure
    stress = 3 * (u.jacobian([x, y]) + u.jacobian([x, y]).T) - pressure * sp.eye(2)
    mesh = distorted(fd.UnitSquareMesh(4, 4), 0.05 if length == 1 else 0)
    mesh.coordinates.dat.data[:, 0] *= length
    goals = {
        "drag": (fsa.Drag(3, (1, 0)), integral(stress[0, 1].subs(y, 0), (0, length))),
        "flux": (fsa.Flux(2), integral(u[0].subs(x, length).subs(y, x), (0, 1))),
        "pressure": (fsa.MeanPressure(4), integral(pressure.subs(y, 1), (0, length)) / length),
    }
    return fsa.StokesProblem.from_exact(exact, traction=[2, 4]), mesh, *goals[goal]


#: By name: the flow, the degree, and the dofs to run to. The bar's factor was fixed on the first of each two.
LIKE = {
    "square duct": (duct, 2, 40_000),
    "duct 10 wide": (partial(duct, 10, 2, 1), 1, 30_000),
    "duct 100 wide": (partial(duct, 100, 4, 1), 3, 40_000),
    "straight chip": (partial(chip, "straight"), 2, 60_000),
    "edge": (edge, 2, 40_000),
    "edge, p = 4": (edge, 4, 30_000),
    "stick and slip": (stick_slip, 3, 30_000),
    "bent chip": (partial(chip, "bend"), 2, 50_000),
    "slab of aspect 40": (partial(slab, 40), 2, 15_000),
    "slab of aspect 1000": (partial(slab, 1000), 1, 15_000),
    "pillar": (pillar, 2, 30_000),
    "array": (array, 3, 8_000),
    "cut layer": (cut_layer, 2, 10_000),
    "bearing's torque": (partial(bearing, True), 3, 20_000),
    "work of the force": (work, 5, 10_000),
    "pipe": (pipe, 2, 50_000),
    "Couette's flow": (couette, 2, 10_000),
    "sphere": (sphere, 2, 50_000),
}
UNLIKE = {
    "junction": (junction, 2, 20_000),
    "junction, p = 3": (junction, 3, 20_000),
    "L-shape, p = 1": (partial(weighted, "lshape", (y, 1)), 1, 10_000),
    "L-shape, p = 2": (partial(weighted, "lshape", (y, 1)), 2, 10_000),
    "L-shape, p = 4": (partial(weighted, "lshape", (y, 1)), 4, 10_000),
    "L-shape, p = 5": (partial(weighted, "lshape", (y, 1)), 5, 10_000),
    "SolCx": (partial(weighted, "solcx", (0, x)), 2, 10_000),
    "SolKz": (partial(weighted, "solkz", (0, x)), 3, 10_000),
    "drag in a square": (partial(wavy, 1, "drag"), 2, 10_000),
    "pressure in a square": (partial(wavy, 1, "pressure"), 3, 5_000),
    "flux of a film": (partial(wavy, 100, "flux"), 2, 10_000),
    "drag of a film": (partial(wavy, 100, "drag"), 3, 5_000),
    "corner in 3D": (partial(weighted, "corner3d", (y, 0, x)), 2, 20_000),
    "Burstedde": (partial(weighted, "burstedde", (y, 0, x)), 1, 20_000),
    "bearing's lift": (partial(bearing, False), 2, 20_000),
    "shell with slip": (partial(weighted, "shell-slip", (x * y**2, 0)), 2, 10_000),
    "pressure on a film": (partial(wavy, 100, "pressure"), 2, 10_000),
    "boundary layer": (partial(weighted, "boundary-layer", (x * y, 0)), 2, 10_000),
}
