"""Meshes and look-ups that several test files use."""

import importlib.util
import itertools
import json
import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from firedrake import COMM_WORLD, Mesh, assemble, dx, inner
from firedrake.mesh import plex_from_cell_list

import firedrake_stokes_apost as fsa
import manufactured
from firedrake_stokes_apost.cli import main
from firedrake_stokes_apost.coefficients.conversion import to_ufl
from firedrake_stokes_apost.meshes.geometry import cell_vertices, centroids

DATA = Path(__file__).parent / "data"
ROOT = Path(__file__).parent.parent
COMMAND = [sys.executable, "-m", "firedrake_stokes_apost"]
# os.environ was read before MPI started, so it lacks the variables that would confuse a second MPI program.
ENVIRONMENT = os.environ | {"PYTHONPATH": str(ROOT)}

both = pytest.mark.parallel([1, 2])
needs_netgen = pytest.mark.skipif(importlib.util.find_spec("ngsPETSc") is None, reason="Netgen is not installed")
needs_gmsh = pytest.mark.usefixtures("gmsh_package")


def has_gmsh():
    return run([sys.executable, "-c", "import gmsh"]).returncode == 0


def on_both(*values):
    """One set of parameters, to run on one rank and on two."""
    return [pytest.param(*values), pytest.param(*values, marks=pytest.mark.parallel(2))]


def mesh_from(vertices, cells, comm=COMM_WORLD):
    return Mesh(plex_from_cell_list(len(vertices[0]), cells, vertices, comm), comm=comm)


def cubes(counts, removed):
    """The simplices of the unit box's cubes, but for those that are `removed`."""
    d, shape = len(counts), np.array(counts) + 1
    paths = [
        np.vstack([np.zeros(d, int), np.eye(d, dtype=int)[list(o)].cumsum(0)]) for o in itertools.permutations(range(d))
    ]
    corners = [cube + path for cube in np.ndindex(*counts) if not removed(cube) for path in paths]
    used, cells = np.unique(np.ravel_multi_index(np.moveaxis(corners, 2, 0), shape), return_inverse=True)
    return np.transpose(np.unravel_index(used, shape)) / counts, cells.reshape(-1, d + 1)


def tagged(vertices, cells, tag_of, comm=COMM_WORLD):
    """A mesh whose boundary facets have the tag that `tag_of` gives for their centre."""
    plex = plex_from_cell_list(vertices.shape[1], cells, vertices, comm)
    plex.createLabel("Face Sets")
    for facet in range(*plex.getHeightStratum(1)):
        if plex.getSupportSize(facet) == 1:
            plex.setLabelValue("Face Sets", facet, tag_of(plex.computeCellGeometryFVM(facet)[1]))
    return Mesh(plex, comm=comm)


def single_cell(d):
    """On two ranks, one is empty. Firedrake's own UnitTriangleMesh crashes there."""
    return mesh_from(np.vstack([np.zeros(d), np.eye(d)]), [list(range(d + 1))])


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


def norm(expression, degree=12):
    """An L² norm by plain Firedrake, independent of the library's own."""
    return float(assemble(inner(expression, expression) * dx(degree=degree))) ** 0.5


def problem_of(name, viscosity=None, **boundaries):
    return fsa.StokesProblem.from_exact(manufactured.get(name, viscosity), **boundaries)


def in_ufl(formula, mesh):
    """A SymPy formula without mu."""
    return to_ufl(formula, mesh, None)


def in_parallel(*command):
    """The command line that runs `command` on two ranks."""
    return ["mpiexec", "-n", "2", *command]


def run(command, timeout=900, **options):
    """Run a program as a user would, free of what MPI has put in this process's environment."""
    return subprocess.run(
        list(map(str, command)), env=ENVIRONMENT, capture_output=True, text=True, timeout=timeout, **options
    )


def ring(sides=12, inner=1.0, outer=2.0, order=2):
    """Two rings of triangles between circles about the origin, with the boundaries "inner" and "outer"."""
    exact = manufactured.ExactSolution((0, 0), 0, domain=manufactured.domains.Annulus(0, outer, 0, inner))
    return fsa.initial_mesh(exact, size=2 * np.pi * outer / (sides - 0.5), order=order)


def results(folder):
    rows = json.loads((folder / "table.json").read_text())["records"]
    return [row[key] for row in rows for key in ("dofs", "estimate")], json.loads((folder / "summary.json").read_text())


def resumed_on_two_ranks(folder, text, statuses=(0,)):
    """The results of four steps; and of two, then one more on two ranks, and the last on one."""
    for name, command, steps in (("whole", None, 4), ("parts", None, 2), ("parts", COMMAND, 3), ("parts", None, 4)):
        (folder / "case.toml").write_text(re.sub(r"max_\w+ = \d+", f"max_iterations = {steps}", text))
        arguments = ["run", "case.toml", "--output", name, "--resume"]
        if command:
            result = run(in_parallel(*command, *arguments))
            assert result.returncode in statuses and "Resuming at step 1" in result.stdout, result.stderr
        else:
            assert main(arguments) in statuses
    (table, summary), (again, _) = results(folder / "whole"), results(folder / "parts")
    assert again == pytest.approx(table, rel=1e-8)
    return summary


def written(folder, text, name="a shape.geo"):
    """The path of a file with this text, which all ranks can read."""
    if COMM_WORLD.rank == 0:
        (folder / name).write_text(text)
    COMM_WORLD.barrier()
    return folder / name


def run_gmsh(script, folder=None):
    """Run Python with Gmsh in a child process, away from PETSc and MPI, and return what it prints. Rank 0 does so."""
    start = "import gmsh\ngmsh.initialize(readConfigFiles=False)\ngmsh.option.setNumber('General.Terminal', 0)\n"
    result = None
    if COMM_WORLD.rank == 0:
        alone = {name: value for name, value in os.environ.items() if not name.startswith(("OMPI_", "PMI"))}
        result = subprocess.run(
            [sys.executable, "-c", start + script], cwd=folder, env=alone, capture_output=True, text=True
        )
    result = COMM_WORLD.bcast(result)
    assert result.returncode == 0, result.stderr
    return result.stdout
