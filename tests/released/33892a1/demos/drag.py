"""The drag on a pillar in a channel of water, to a relative tolerance, in SI units. It needs the gmsh package.

The mesh is refined where the errors of the flow and of its dual meet, which is near the pillar. The dual is the flow
that the pillar would drive if it moved, and is solved with the same factors. The true drag is 1.32357451e-4 N/m.
"""

from pathlib import Path

import matplotlib.pyplot as plt
from firedrake.petsc import PETSc

import firedrake_stokes_apost as fsa

GEOMETRY = Path(__file__).parent.parent / "examples" / "pillar.geo"


def main(relative_tolerance: float = 1e-6, folder: Path = Path("results/drag")) -> fsa.Answer:
    mesh = fsa.read_mesh(GEOMETRY, scale=1e-3)
    problem = fsa.StokesProblem(1e-3, boundary={"inlet": fsa.FlowRate(4e-6), "outlet": fsa.Pressure(0)})
    goal = fsa.Drag("pillar", direction=(1, 0), name="drag")
    history = fsa.adapt(problem, mesh, degree=3, theta=0.5, goal=goal, relative_tolerance=relative_tolerance)

    figure, (left, right) = plt.subplots(1, 2, figsize=(11, 3.2), layout="constrained", width_ratios=(3, 2))
    fsa.plot.mesh(history.solution, left).set_xlim(-5e-3, 5e-3)
    fsa.plot.goals(history, right)
    fsa.plot.save(figure, folder / "drag.png")
    PETSc.Sys.Print(f"{history.answer}\nThe picture is in {folder}")
    return history.answers[0]


if __name__ == "__main__":
    main()
