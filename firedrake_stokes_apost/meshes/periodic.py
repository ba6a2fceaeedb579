"""Periodic meshes: their seams, and a stand-in with continuous coordinates for PETSc to work on.

PETSc cannot refine a periodic mesh locally, and would measure the edges across a seam wrongly. So the mesh is rolled up
into a torus, in more dimensions, that has about its lengths. What is made from the torus is then unrolled.
"""

import itertools

import numpy as np
from firedrake import FunctionSpace, MeshGeometry, VectorFunctionSpace

from ..backend.plex import with_coordinates
from ..backend.spaces import cell_nodes, function_of
from ..elements.reference_cell import face_corners
from ..exceptions import InputError
from ..parallel.collectives import anywhere, first_point
from .geometry import Geometry, is_periodic


def _shifts(geometry: Geometry) -> np.ndarray:
    """From each facet to where its other cell has it, indexed (cell, facet, coordinate). Zero off the seam."""
    corners = geometry.vertices[:, face_corners(geometry.dimension + 1)]
    shifts = (geometry.across(corners) - corners) * ~geometry.on_boundary[..., None, None]  # (cell, facet, corner, i)
    twisted = np.ptp(shifts, axis=2).max(axis=2) > 1e-7 * geometry.facet_diameter + 1e-14 * abs(corners).max(
        axis=(2, 3)
    )
    if anywhere(geometry.comm, twisted):
        where = first_point(geometry.comm, corners[twisted].mean(axis=1))
        raise InputError(f"the two sides of the mesh's seam at {where} are not shifted copies of each other")
    shifts = shifts.min(axis=2)
    return shifts * (abs(shifts).max(axis=2, keepdims=True) > 1e-6 * geometry.extent)


def seam_facets(geometry: Geometry) -> np.ndarray:
    """The facets whose two cells lie a period apart, indexed (cell, facet)."""
    if not is_periodic(geometry.mesh):
        return np.zeros_like(geometry.on_boundary)
    return np.asarray(_shifts(geometry).any(axis=2))


def shortest_basis(shifts: np.ndarray) -> np.ndarray:
    """The shortest independent rows of `shifts`."""
    basis = shifts[:0]
    for shift in shifts[np.lexsort([*shifts.T, np.linalg.norm(shifts, axis=1)])]:
        if np.linalg.norm(shift - shift @ np.linalg.pinv(basis) @ basis) > 1e-6 * np.linalg.norm(shift):
            basis = np.vstack([basis, shift])
    return basis


def periods(geometry: Geometry) -> np.ndarray:
    """The independent shifts under which the mesh repeats, one in each row."""
    if not is_periodic(geometry.mesh):
        return np.zeros((0, geometry.dimension))
    shifts = _shifts(geometry)
    own = np.unique(shifts[shifts.any(axis=2)], axis=0)
    basis = shortest_basis(np.concatenate(geometry.comm.allgather(own)))
    basis = np.where(abs(basis) > 1e-11 * geometry.extent, basis, 0.0)
    return basis * np.sign(basis[np.arange(len(basis)), abs(basis).argmax(axis=1), None]) + 0.0


def _times(points: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """The matrix times each point. Unlike BLAS's, the round-off does not depend on a point's place in the array."""
    return (points[..., None, :] * matrix).sum(axis=-1)


def on_torus(points: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """Coordinates that repeat with the periods `basis`, and that keep short distances."""
    dual = np.linalg.pinv(basis).T
    count = len(basis)
    if not count:
        return points
    from scipy.optimize import nnls  # which is slow to load

    steps = [step for step in itertools.product((1, 0, -1), repeat=count) if step > (0,) * count]
    waves = 2 * np.pi * np.array(sorted(steps, key=np.count_nonzero)) @ dual
    waves *= (length := np.linalg.norm(basis[0]))  # without units, for the fit
    # One circle for each wave, with radii that make their metrics add up to the plane's. Square cells need no diagonal.
    metrics = (waves[:, :, None] * waves[:, None]).reshape(len(waves), -1).T
    flat = basis.T @ dual
    squares, misfit = nnls(metrics[:, :count], flat.ravel())
    if misfit > 1e-6:
        squares = nnls(metrics, flat.ravel())[0]
    used = np.flatnonzero(squares > 1e-9)
    angles = _times(points, waves[used] / length)
    radii = length * np.sqrt(squares[used])
    across = np.linalg.svd(basis)[2][count:]  # the directions that do not repeat
    torus = np.concatenate([radii * np.cos(angles), radii * np.sin(angles), _times(points, across)], axis=-1)
    # PETSc orders edges of one length by three coordinates of their middles, so mirror the torus to lie askew.
    normal = np.sqrt(np.arange(torus.shape[-1]) + np.pi)
    return _times(torus, np.eye(len(normal)) - 2 * np.outer(normal, normal) / (normal @ normal))


def rolled_up(mesh: MeshGeometry) -> tuple[MeshGeometry, np.ndarray, np.ndarray]:
    """The torus; the owned cell of `mesh` that each of its own is; and the corners on it of the cells of `mesh`."""
    geometry = Geometry(mesh)
    vertices = cell_nodes(FunctionSpace(mesh, "CG", 1))
    geometry.check_unfolded()
    corners = on_torus(geometry.vertices, periods(geometry))
    # A vertex's cells differ by round-off. Unlike their mean, their largest is the same on any number of ranks.
    values = np.column_stack([vertices.maximum(part) for part in np.moveaxis(corners, 2, 0)])
    space = VectorFunctionSpace(mesh, "CG", 1, dim=values.shape[1])
    return *with_coordinates(mesh, function_of(space, values)), vertices.read(values)
