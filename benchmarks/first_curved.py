"""Times a first solve and estimate on curved tetrahedra. See run.py."""

import json
import time
import warnings
from pathlib import Path

import firedrake_stokes_apost as fsa

warnings.simplefilter("ignore", fsa.StokesWarning)
mesh = fsa.read_mesh(Path(__file__).parent.parent / "tests" / "data" / "pipe.geo", order=2)
problem = fsa.StokesProblem(1e-3, boundary={"inlet": fsa.Traction((1, 0, 0)), "outlet": fsa.Traction()})
start = time.perf_counter()
solution = fsa.solve(problem, mesh, 2)
eta = fsa.estimate(solution).total
print(json.dumps({"seconds": time.perf_counter() - start, "eta": eta, "dofs": solution.dofs}))
