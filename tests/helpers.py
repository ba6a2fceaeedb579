"""Meshes and look-ups that several test files use."""

from pathlib import Path

import numpy as np
import pytest
from firedrake import COMM_WORLD, Mesh
from firedrake.mesh import plex_from_cell_list

from firedrake_stokes_apost.geometry import cell_vertices, centroids

DATA = Path(__file__).parent / "data"
ROOT = Path(__file__).parent.parent

both = pytest.mark.parallel([1, 2])


def mesh_from(vertices, cells, comm=COMM_WORLD):
    return Mesh(plex_from_cell_list(len(vertices[0]), cells, vertices, comm), comm=comm)


def by_centre(function):
    """A DG0 function from all ranks, as (centres, values) in the order of the centres."""
    mesh = function.function_space().mesh()
    centres = np.concatenate(mesh.comm.allgather(centroids(cell_vertices(mesh))))
    values = np.concatenate(mesh.comm.allgather(function.dat.data_ro.copy()))
    order = np.lexsort(centres.round(12).T)
    return centres[order], values[order]


def distorted(mesh, amount, seed=0):
    """Move the interior of a unit box's mesh by a smooth, seeded field that is the same on any number of ranks."""
    x = mesh.coordinates.dat.data
    waves = np.random.default_rng(seed).uniform(10, 40, (x.shape[1],) * 2)
    x += amount * np.sin(x @ waves) * ((x > 1e-9) & (x < 1 - 1e-9))
    return mesh
