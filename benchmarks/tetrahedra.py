"""One measurement on Gmsh's mesh of a cube. Usage: tetrahedra.py refine|solve CELLS. See run.py."""

import json
import resource
import sys
import tempfile
import time
from pathlib import Path

task = sys.argv[1]
wanted = int(sys.argv[2])
del sys.argv[1:]  # PETSc reads them on import

import firedrake as fd  # noqa: E402
import numpy as np  # noqa: E402
from timing import ratio  # noqa: E402

import firedrake_stokes_apost as fsa  # noqa: E402
import manufactured  # noqa: E402


def cube(cells: int) -> fd.MeshGeometry:
    """With at least so many cells, and not many more."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "cube.geo")
        size = (5 / cells) ** (1 / 3)
        path.write_text('SetFactory("OpenCASCADE");\nBox(1) = {0, 0, 0, 1, 1, 1};\nMeshSize{:} = 1;\n')
        while (mesh := fsa.read_mesh(path, order=1, size=size)).num_cells() < cells:
            size *= 0.98
    return mesh


mesh = cube(wanted)
if task == "refine":
    marks = fd.Function(fd.FunctionSpace(mesh, "DG", 0))
    marks.dat.data[:] = np.random.default_rng(0).random(mesh.num_cells()) < 0.1
    words = ratio(lambda marked: fsa.refine(mesh, marked).num_cells(), (marks, None), 3)[1]
    figures = {"words": words, "growth": fsa.refine(mesh, marks).num_cells() / mesh.num_cells()}
else:
    problem = fsa.StokesProblem.from_exact(manufactured.get("smooth3d"))
    fsa.solve(problem, cube(500), solver="multigrid")  # makes the tables
    start = time.perf_counter()
    solution = fsa.solve(problem, mesh, solver="multigrid")
    figures = {"seconds": time.perf_counter() - start, "gigabytes": resource.getrusage(0).ru_maxrss * 1024e-9}
    figures |= {"dofs": solution.dofs, "krylov_iterations": solution.krylov_iterations, "times": solution.times}
print(json.dumps(figures | {"cells": mesh.num_cells()}))
