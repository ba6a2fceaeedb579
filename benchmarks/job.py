"""Times `adapt` with degree="auto", for a relative η. Usage: job.py NAME TOLERANCE. See run.py."""

import dataclasses
import json
import sys
import time

name = sys.argv[1]
tolerance = float(sys.argv[2])
del sys.argv[1:]  # PETSc reads them on import

import firedrake_stokes_apost as fsa  # noqa: E402
import manufactured  # noqa: E402

exact = manufactured.get(name, 1)
times = []
fsa.estimate(fsa.solve(fsa.StokesProblem(force=("y", "x*x", 0)[: exact.dimension]), fsa.initial_mesh(exact), 1))
for _ in range(2):  # the first run makes the elements and tables of each degree
    problem = dataclasses.replace(fsa.StokesProblem.from_exact(exact), exact=None)
    mesh = fsa.initial_mesh(exact)
    start = time.perf_counter()
    history = fsa.adapt(problem, mesh, "auto", relative_tolerance=tolerance, verbose=False)
    times.append(time.perf_counter() - start)
last = history.records[-1]
assert last.energy_norm
figures = {"seconds": times[1], "first_seconds": times[0], "solves": len(history.records), "degree": last.degree}
print(json.dumps(figures | {"error": fsa.errors(history.solution, exact).gradient / last.energy_norm}))
