"""Times a step of `adapt` on a tiny mesh, at p = 2. Usage: step.py NAME. See run.py."""

import dataclasses
import json
import sys
import time

name = sys.argv[1]
del sys.argv[1:]  # PETSc reads them on import

import firedrake_stokes_apost as fsa  # noqa: E402
import manufactured  # noqa: E402

STEPS = 8

exact = manufactured.get(name, 1)
problem = dataclasses.replace(fsa.StokesProblem.from_exact(exact), exact=None)
for _ in range(2):  # the first run makes the elements and tables
    mesh = fsa.initial_mesh(exact)
    start = time.perf_counter()
    fsa.adapt(problem, mesh, 2, max_iterations=STEPS, verbose=False)
print(json.dumps({"seconds": (time.perf_counter() - start) / STEPS}))
