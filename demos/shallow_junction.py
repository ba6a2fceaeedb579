"""A shallow T-junction, solved in its plane and in 3D. The difference is the error of the plane model.

The mean velocity over the depth H meets the resistance 12μ/H² of the floor and the lid. This needs the gmsh package.
The 3D runs take about six minutes and 5 GB.
"""

from pathlib import Path

from firedrake.petsc import PETSc

import firedrake_stokes_apost as fsa

GEOMETRY = Path(__file__).parent.parent / "examples" / "junction.geo"
VISCOSITY = 1e-3
PORTS = {"inlet": fsa.Pressure(100), "near": fsa.Pressure(0), "far": fsa.Pressure(0)}


def flow_rates(problem: fsa.StokesProblem, depth: float, tolerance: float) -> list[fsa.Answer]:
    mesh = fsa.read_mesh(GEOMETRY, scale=1e-6, parameters={"depth": depth})
    goals = [fsa.Flux("near"), fsa.Flux("far")]
    history = fsa.adapt(problem, mesh, 3, goal=goals, relative_tolerance=tolerance, max_dofs=300_000, verbose=False)
    return list(history.answers)


def main(depths: tuple[float, ...] = (20, 50), tolerance: float = 1e-3) -> list[float]:
    """The depths are in micrometres."""
    errors = []
    for depth in depths:
        plane = fsa.StokesProblem(VISCOSITY, boundary=PORTS, resistance=12 * VISCOSITY / (1e-6 * depth) ** 2)
        half = fsa.StokesProblem(VISCOSITY, boundary=PORTS | {"middle": fsa.FreeSlip()})
        pairs = zip(flow_rates(plane, 0, 1e-4), flow_rates(half, depth, tolerance), strict=True)
        for in_plane, in_space in pairs:
            errors.append(1e-6 * depth * in_plane.value / (2 * in_space.value) - 1)
            bars = in_plane.relative_error + in_space.relative_error
            PETSc.Sys.Print(f"depth {depth} µm, {in_plane.name}: the model's error is {errors[-1]:.2%} ± {bars:.2%}")
    return errors


if __name__ == "__main__":
    main()
