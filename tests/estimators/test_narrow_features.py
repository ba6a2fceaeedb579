"""Seeded discs, peaks and strips in f, g and t, down to 1e-4 of the domain, against errors that are found here.

For the force the exact flow is known, and its error is integrated on triangles graded towards the feature.
For the boundary data there is a lower bound on the error: the flow's energy norm less the computed one's.
"""

import math
import warnings

import firedrake as fd
import numpy as np
import pytest
import scipy.special
import sympy as sp
from helpers import distorted, norm

import firedrake_stokes_apost as fsa


def blob_gradient(kind):
    """∇u for a unit force along x, spread over a disc or a Gaussian of radius w. u = (∇∇ − IΔ) B e, with ∇B = A x."""
    x, y, w = sp.symbols("x y w", positive=True)
    s = x**2 + y**2
    peak = sp.log(s) - 1 + sp.expint(1, s / w**2) + w**2 * (1 - sp.exp(-s / w**2)) / s
    peak = sp.Piecewise((peak, s < 40 * w**2), (sp.log(s) - 1 + w**2 / s, True))
    disc = sp.Piecewise((sp.log(w**2) - 1 + s / (2 * w**2), s < w**2), (sp.log(s) - 1 + w**2 / (2 * s), True))
    a = {"peak": peak, "disc": disc}[kind] / (8 * sp.pi)
    u = [-(y * a).diff(y), (x * a).diff(y)]
    names = {"expint": lambda n, z: scipy.special.exp1(z) if n == 1 else np.exp(-z) * (1 + (n < 0) / z) / z}
    return sp.lambdify((x, y, w), [[part.diff(c) for c in (x, y)] for part in u], [names, "scipy", "numpy"])


BLOBS = {kind: blob_gradient(kind) for kind in ("disc", "peak")}


def true_error(solution, gradient, too_coarse):
    """‖∇u − ∇u_h‖, on triangles that are quartered while `too_coarse` of their centres and diameters says so."""
    mesh, p = solution.mesh, solution.degree
    spaces = (make(mesh, "DG", p) for make in (fd.TensorFunctionSpace, fd.VectorFunctionSpace))
    slopes, nodes = (
        fd.Function(space).interpolate(value).dat.data_ro[space.cell_node_map().values]
        for space, value in zip(spaces, (fd.grad(solution.velocity), fd.SpatialCoordinate(mesh)), strict=True)
    )

    def monomials(points):
        return np.stack([points[..., 0] ** i * points[..., 1] ** j for i in range(p + 1) for j in range(p + 1 - i)], -1)

    coefficients = np.linalg.solve(monomials(nodes), slopes.reshape(*nodes.shape[:2], 4))
    corners = mesh.coordinates.dat.data_ro[mesh.coordinates.cell_node_map().values]
    cells, total = np.arange(len(corners)), 0.0
    line, weights = np.polynomial.legendre.leggauss(5)
    a, b = (part.ravel() for part in np.meshgrid((line + 1) / 2, (line + 1) / 2))
    rule, weights = (
        np.column_stack([a, (1 - a) * b, (1 - a) * (1 - b)]),
        np.outer(weights, weights).ravel() * (1 - a) / 4,
    )
    while len(cells):
        split = too_coarse(corners.mean(axis=1), np.linalg.norm(corners - np.roll(corners, 1, 1), axis=2).max(axis=1))
        points, sides = rule @ corners[~split], corners[~split, 1:] - corners[~split, :1]
        miss = gradient(points).reshape(*points.shape[:2], 4) - monomials(points) @ coefficients[cells[~split]]
        total += (miss**2).sum(axis=2) @ weights @ abs(np.linalg.det(sides))
        corners, middles = corners[split], (corners[split] + np.roll(corners[split], 1, 1)) / 2
        corners = np.concatenate([middles, *((corners + corners[:, [i]]) / 2 for i in range(3))])
        cells = np.tile(cells[split], 4)
    return math.sqrt(total)


def in_frame(mesh, centre, angle):
    """The coordinates along and across the direction `angle`, and the matrix that turns them back."""
    turn = fd.Constant([[math.cos(angle), -math.sin(angle)], [math.sin(angle), math.cos(angle)]])
    return fd.dot(fd.SpatialCoordinate(mesh) - fd.Constant(centre), turn), turn


def force_case(kind, generator, mesh, degree, width):
    """The solution and its error. The force has unit mass, and a large gradient is added to it."""
    reach = {"disc": 1.1, "peak": 6}.get(kind, 0) * width  # beyond it a blob's flow is a Stokeslet's and a doublet's
    centre, angle, w = generator.uniform(reach, 1 - reach, 2), generator.uniform(0, 2 * np.pi), fd.Constant(width)
    (a, b), turn = in_frame(mesh, centre, angle)
    s, matrix = a**2 + b**2, turn.values().reshape(2, 2)
    if kind in BLOBS:
        size = (fd.conditional(s < w**2, 1, 0) if kind == "disc" else fd.exp(-s / w**2)) / (math.pi * w**2)
        second = w**2 / 2 if kind == "disc" else w**2
        far, slope = fd.ln(s) - 1 + second / s, 1 / s - second / s**2
        velocity = fd.as_vector([-far - 2 * b**2 * slope, 2 * a * b * slope]) / (8 * math.pi)
    elif kind == "strip":
        size = fd.conditional(abs(b) < w, 0.5 / w, 0)
        velocity = fd.as_vector([-fd.conditional(abs(b) < w, (b**2 / w + w) / 4, abs(b) / 2), 0])
    else:
        size = fd.exp(-((b / w) ** 2)) / (math.sqrt(math.pi) * w)
        velocity = fd.as_vector([-(b * fd.erf(b / w) + w**2 * size) / 2, 0])
    hydrostatic = fd.Constant(generator.choice([0, 1e3])) * fd.SpatialCoordinate(mesh)
    boundary = {"on_boundary": fsa.Velocity(fd.dot(turn, velocity))}
    solution = fsa.solve(fsa.StokesProblem(1, size * turn[:, 0] + hydrostatic, boundary), mesh, degree)

    def gradient(points):
        along, across = np.moveaxis((points - centre) @ matrix, -1, 0)
        if kind in BLOBS:
            with np.errstate(all="ignore"):
                local = np.moveaxis(np.array(BLOBS[kind](along, across, width)), (0, 1), (2, 3))
        else:
            shear = np.clip(across / width, -1, 1) if kind == "strip" else scipy.special.erf(across / width)
            local = -shear[..., None, None] / 2 * np.array([[0, 1], [0, 0]])
        return matrix @ local @ matrix.T

    def too_coarse(centres, diameters):
        if kind in BLOBS:
            return diameters > np.maximum(np.linalg.norm(centres - centre, axis=1) / 2, width / 8)
        return diameters > np.maximum(abs((centres - centre) @ matrix[:, 1]) / 2, max(width / 4, 1e-3))

    return solution, true_error(solution, gradient, too_coarse)


def profile(kind, mesh, centre, width):
    along = (fd.SpatialCoordinate(mesh)[0] - fd.Constant(centre)) / fd.Constant(width)
    shapes = {"peak": fd.exp(-(along**2)), "tent": fd.max_value(0, 1 - abs(along))}
    return shapes.get(kind, fd.conditional(along**2 < 1 if kind == "disc" else abs(along) < 1, 1, 0))


def lid_case(kind, generator, mesh, degree, width):
    """A lid's flow has at least the energy that it has in a half-plane, which is 2 ∫ |k| |ĝ|² dk/2π at any width."""
    lid = profile(kind, mesh, generator.uniform(6 * width, 1 - 6 * width), width)
    solution = fsa.solve(fsa.StokesProblem(boundary={4: fsa.Velocity(fd.as_vector([lid, 0]))}), mesh, degree)
    energy = {"peak": 2, "tent": 8 * math.log(2) / math.pi}.get(kind, math.inf)
    return solution, math.sqrt(energy) - norm(fd.grad(solution.velocity), 2 * degree)


def traction_case(kind, generator, mesh, degree, width):
    """The flow's energy is taken on a mesh that is graded towards the load, and has vertices at its ends."""
    centre, angle = generator.uniform(6 * width, 1 - 6 * width), generator.uniform(0, np.pi)

    def load(mesh):
        return profile(kind, mesh, centre, width) * fd.Constant([math.cos(angle) / width, math.sin(angle) / width])

    steps = width * 2.0 ** np.arange(-1, 14)
    xs, ys = (
        np.unique(np.clip(lines, 0, 1)) for lines in (centre + np.append(-steps, steps), np.append(1 - steps, [0, 1]))
    )
    problem = fsa.StokesProblem(boundary={4: fsa.Traction(load)})
    solution, fine = (fsa.solve(problem, m, degree) for m in (mesh, fd.TensorRectangleMesh(np.union1d(xs, [0, 1]), ys)))
    return solution, norm(fd.grad(fine.velocity), 2 * degree) - norm(fd.grad(solution.velocity), 2 * degree)


KINDS = [
    *((force_case, kind) for kind in ("disc", "peak", "strip", "ridge")),
    *((lid_case, kind) for kind in ("peak", "tent", "strip", "disc")),
    *((traction_case, kind) for kind in ("peak", "strip")),
]


def check(seed):
    """Whether the bound was guaranteed, and it and the residual estimate over the error."""
    generator, (case, kind) = np.random.default_rng(seed), KINDS[seed % len(KINDS)]
    n, degree = generator.integers(2, 9), 2 if seed < 20 else 1 + seed // len(KINDS) % 3
    mesh = distorted(fd.UnitSquareMesh(n, n), generator.uniform(0, 0.1) / n, seed)
    solution, error = case(kind, generator, mesh, degree, 10 ** generator.uniform(-4, -1.3))
    residual = fsa.estimate(solution)
    bound = fsa.estimate(solution, "guaranteed")
    if math.isinf(error):
        assert not bound.guaranteed and "infinite energy" in bound.warnings[0] and residual.warnings, seed
        return False, math.nan, math.nan
    assert bound.guaranteed and bound.total >= error and residual.total >= error, (seed, bound.warnings)
    return True, bound.total / error, residual.total / error


@pytest.mark.parametrize(
    "seeds", [range(20), pytest.param(range(20, 320), marks=pytest.mark.slow)], ids=["sample", "rest"]
)
def test_no_narrow_feature_escapes(seeds):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fsa.StokesWarning)
        flags, *ratios = np.array([check(seed) for seed in seeds]).T
    print(
        f"{len(flags)} cases, {flags.sum():.0f} guaranteed; least, median and greatest of each estimate over the error:"
    )
    print(*(np.percentile(values[values > 0], [0, 50, 100]) for values in ratios))
    assert flags.sum() == 0.8 * len(flags)
