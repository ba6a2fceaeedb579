"""The sinking block: a square 1000 times as stiff and 1% denser than the mantle round it, in SI units.

−div(2μ ε(u)) + ∇P = (0, −ρg), with slip on the walls. Nearly all of the weight is borne by the hydrostatic pressure,
which neither the velocity nor η sees. What they do see are the block's corners, where the stress is singular.
The block's speed comes with an interval that is proved to hold it.
"""

from pathlib import Path

import matplotlib.pyplot as plt
from firedrake import assemble, dx
from firedrake.petsc import PETSc

import firedrake_stokes_apost as fsa

MESH = Path(__file__).parent.parent / "examples" / "block.msh"
WIDTH, VISCOSITY, DENSITY, GRAVITY = 512e3, 1e21, 3200, 10


def main(max_dofs: int = 30_000, folder: Path = Path("results/sinking_block")) -> tuple[int, float, fsa.Answer]:
    problem = fsa.StokesProblem(
        viscosity={"mantle": VISCOSITY, "block": 1000 * VISCOSITY},
        force={"mantle": (0, -DENSITY * GRAVITY), "block": (0, -1.01 * DENSITY * GRAVITY)},
        boundary={"walls": fsa.FreeSlip()},
    )
    history = fsa.adapt(problem, fsa.read_mesh(MESH), degree=3, theta=0.5, max_dofs=max_dofs)

    # The benchmark is stated for a unit square, viscosity and weight, where the value is 5.6472e-6.
    vrms = assemble(history.solution.velocity**2 * dx) ** 0.5 / WIDTH
    scaled = vrms * VISCOSITY / (DENSITY * GRAVITY * WIDTH**2)
    PETSc.Sys.Print(f"The root mean square speed is {vrms:.5e} m/s, or {scaled:.5e} in the benchmark's units")

    sinking = fsa.MeanVelocity((0, -1), region="block")
    speed = fsa.evaluate(history.solution, sinking, "guaranteed")
    PETSc.Sys.Print(f"The {speed.text('m/s')}; proved: {speed.guaranteed}")

    figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4.4), layout="constrained", gridspec_kw={"wspace": 0.06})
    fsa.plot.streamlines(history.solution, left, count=20)
    fsa.plot.mesh(history.estimate, right)
    fsa.plot.save(figure, folder / "sinking_block.png")
    PETSc.Sys.Print(f"The picture is in {folder}")
    return history.solution.dofs, scaled, speed


if __name__ == "__main__":
    main()
