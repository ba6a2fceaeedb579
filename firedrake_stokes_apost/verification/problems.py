"""The small meshes and flows on which a solver is tried. All have one viscosity, and walls all round."""

import functools
import itertools
from dataclasses import dataclass

import numpy as np
import sympy as sp
from firedrake import Constant, Function, FunctionSpace, MeshGeometry, SpatialCoordinate, VectorFunctionSpace, dot

from manufactured import ExactSolution
from manufactured.symbols import COORDINATES

from ..elements.reference_cell import face_corners
from ..meshes.build import MeshData, build_mesh
from ..parallel.collectives import Comm
from ..problem.conditions import REST, Velocity
from ..problem.stokes import StokesProblem

#: Vertices move by up to about this share of the box. Cells then differ in size by up to a half, and keep their shapes.
_DISTORTION = 0.05


@dataclass(frozen=True)
class Frame:
    """A way to pose a problem that must not change its flow."""

    viscosity: float = 1.0
    length: float = 1.0
    #: Whether the box is turned and moved.
    is_turned: bool = False
    #: Whether its vertices and cells are shuffled.
    is_renumbered: bool = False

    def rotation(self, dimension: int) -> np.ndarray:
        if not self.is_turned:
            return np.eye(dimension)
        if dimension == 2:
            return np.array([[-3, -4], [4, -3]]) / 5
        return np.array([[-10, 2, 11], [10, -5, 10], [5, 14, 2]]) / 15

    def origin(self, dimension: int) -> np.ndarray:
        return np.array([-1.5, 2.0, 0.5][:dimension]) if self.is_turned else np.zeros(dimension)

    def placed(self, points: np.ndarray) -> np.ndarray:
        """Where these points of the unit box come to lie."""
        dimension = points.shape[-1]
        return self.origin(dimension) + self.length * points @ self.rotation(dimension).T

    def in_unit_box(self, points: np.ndarray) -> np.ndarray:
        dimension = points.shape[-1]
        return (points - self.origin(dimension)) @ self.rotation(dimension) / self.length


def _lattice(dimension: int, n: int) -> tuple[np.ndarray, np.ndarray]:
    """The points of a box of n^d cubes, and its simplices.

    Each cube's diagonal points to the box's centre. So every cell has an inner vertex, which Taylor–Hood needs.
    """
    steps = np.eye(dimension, dtype=int)
    paths = np.array([np.cumsum([0 * steps[0], *order], axis=0) for order in itertools.permutations(steps)])
    cubes = np.array(list(np.ndindex((n,) * dimension)))[:, None, None]
    corners = cubes + np.where(2 * cubes < n, paths, 1 - paths)  # (cube, simplex, corner, coordinate)
    shape = (n + 1,) * dimension
    cells = np.ravel_multi_index(tuple(np.moveaxis(corners, -1, 0)), shape).reshape(-1, dimension + 1)
    return np.array(list(np.ndindex(shape))) / n, cells


def box(dimension: int, n: int, comm: Comm, frame: Frame, distorted: bool = True) -> MeshGeometry:
    """A mesh of the unit box, with the tags of Firedrake's own. Every n gets the same smooth distortion."""
    points, cells = _lattice(dimension, n)
    if frame.is_renumbered:
        generator = np.random.default_rng(0)
        order = generator.permutation(len(points))
        points = points[order]
        cells = generator.permuted(generator.permutation(np.argsort(order)[cells]), axis=1)
    facets = cells[:, face_corners(dimension + 1)].reshape(-1, dimension)
    sides = itertools.product(range(dimension), (0, 1))
    tagged = {tag: facets[(points[facets, axis] == end).all(axis=1)] for tag, (axis, end) in enumerate(sides, start=1)}
    if distorted:
        points = points + _DISTORTION * 4 * points * (1 - points) * np.cos(2.5 * np.roll(points, 1, axis=1) + 0.3)
    return build_mesh(MeshData(frame.placed(points), cells, tagged, {}), comm)


@functools.cache
def polynomial_flow(dimension: int, velocity_degree: int, pressure_degree: int) -> StokesProblem:
    """A flow of these degrees, with no symmetry. It passes through every side of the box."""
    x = sp.Matrix(COORDINATES[:dimension])
    # A velocity that is a function of k·x, at right angles to k, has no divergence.
    waves: dict[int, list[tuple[tuple[int, ...], tuple[int, ...]]]] = {
        2: [((2, 1), (1, -2)), ((-1, 3), (3, 1)), ((3, -2), (2, 3))],
        3: [((2, 1, -1), (1, -1, 1)), ((-1, 3, 1), (1, 1, -2)), ((1, -2, 3), (1, 2, 1))],
    }
    velocity = sp.zeros(dimension, 1)
    for along, across in waves[dimension]:
        velocity += sp.Matrix(across) * ((x.dot(along) + 1) / 4) ** velocity_degree
    pressure = 3 * ((x.dot((3, -2, 1)[:dimension]) + 1) / 3) ** pressure_degree
    return StokesProblem.from_exact(ExactSolution(list(velocity), pressure))


@functools.cache
def smooth_flow(dimension: int, waves: int) -> StokesProblem:
    """A flow in no polynomial space. Its flux through the sides is linear, so that every interpolant keeps that."""
    velocity = {
        2: ("sin(k*x)*cos(k*y) + x/2 - y + 1", "-cos(k*x)*sin(k*y) + x/3 - y/2"),
        3: (
            "sin(k*x)*cos(k*y)*cos(k*z) + x/2 - y + 1",
            "cos(k*x)*sin(k*y)*cos(k*z) + z/3 - y/2",
            "-2*cos(k*x)*cos(k*y)*sin(k*z) + x/4",
        ),
    }[dimension]
    pressure = {2: "3*sin(k*(x - y/2) + 1)", 3: "3*sin(k*(x - y/2 + z/3) + 1)"}[dimension]
    return StokesProblem.from_exact(ExactSolution(velocity, pressure, parameters={"k": f"{waves}*pi"}))


def noise(points: np.ndarray, count: int, seed: int) -> np.ndarray:
    """`count` values from −1 to 1 at each point. They look random, and depend on nothing but the point."""
    waves = np.random.default_rng(seed).uniform(20, 60, (points.shape[1], count))
    return np.sin(points @ waves + seed)


def rough_force(mesh: MeshGeometry, frame: Frame, seed: int) -> Function:
    """A force that no mesh of this size resolves. It is linear in each cell, so no interpolant or rule changes it."""
    dimension = mesh.geometric_dimension
    force = Function(VectorFunctionSpace(mesh, "CG", 1), name="force")
    values = noise(frame.in_unit_box(mesh.coordinates.dat.data_ro), dimension, seed) @ frame.rotation(dimension).T
    force.dat.data_wo[:] = 100 * frame.viscosity / frame.length**2 * values
    return force


def rough_flow(mesh: MeshGeometry, frame: Frame, weights: tuple[float, float, float] = (1, 0, 1)) -> StokesProblem:
    """A flow whose error is large at any degree, so that every term of a scheme shows in it.

    The `weights` are those of two forces, and of a linear velocity on the walls.
    """
    dimension = mesh.geometric_dimension
    rotation = frame.rotation(dimension)
    force, other = (rough_force(mesh, frame, seed) for seed in (1, 2))
    force.dat.data[:] = weights[0] * force.dat.data_ro + weights[1] * other.dat.data_ro
    slopes = weights[2] * np.array([[1, -2, 1], [3, -1, 2], [-1, 1, 0]])[:dimension, :dimension] / 10
    relative = SpatialCoordinate(mesh) - Constant(frame.origin(dimension))
    velocity = dot(Constant(rotation @ slopes @ rotation.T / frame.length), relative)
    return StokesProblem(frame.viscosity, force, {REST: Velocity(velocity)})


def rough_potential(mesh: MeshGeometry, degree: int) -> Function:
    """A continuous function of this degree in each cell, which lies far from all those of a lower one."""
    points = Function(VectorFunctionSpace(mesh, "CG", degree)).interpolate(SpatialCoordinate(mesh)).dat.data_ro
    potential = Function(FunctionSpace(mesh, "CG", degree))
    potential.dat.data_wo[:] = noise(points, 1, seed=4)[:, 0]
    return potential
