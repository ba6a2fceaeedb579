"""Two flowline experiments of ISMIP-HOM at a wavelength of 160 km: B, over a wavy bed, and D, over a slippery one.

Lengths are in metres and times in years. x runs along the surface, so gravity is tilted.
"""

import math

import firedrake as fd
from firedrake.petsc import PETSc

import firedrake_stokes_apost as fsa

LENGTH = 160e3
THICKNESS = 1000.0
WEIGHT = 910 * 9.81
BED, SURFACE = 3, 4


def slab(bump: float) -> fd.MeshGeometry:
    """One period of the ice, with its surface at y = 0. Its cells are curved to follow the bed."""
    box = fd.PeriodicRectangleMesh(16, 2, LENGTH, 1.0, direction="x")
    x, share = fd.SpatialCoordinate(box)
    depth = THICKNESS - bump * fd.sin(2 * math.pi * x / LENGTH)
    space = fd.VectorFunctionSpace(box, "DG", 5 if bump else 1, variant="equispaced")
    return fd.Mesh(fd.Function(space).interpolate(fd.as_vector([x, (share - 1) * depth])))


def mean_surface_velocity(name: str, mesh: fd.MeshGeometry, degrees: float, bed: fsa.Condition) -> fsa.Answer:
    slope = math.radians(degrees)
    problem = fsa.StokesProblem(
        viscosity=fsa.Glen(rate_factor=1e-16, n=3),
        force=(WEIGHT * math.sin(slope), -WEIGHT * math.cos(slope)),
        boundary={SURFACE: fsa.Traction(), BED: bed},
    )
    goal = fsa.MeanVelocity((1, 0), boundary=SURFACE, name=name)
    history = fsa.adapt(problem, mesh, degree=3, goal=goal, relative_tolerance=2e-3, max_dofs=50_000, verbose=False)
    assert history.converged and history.answer is not None
    return history.answer


def main() -> list[fsa.Answer]:
    friction = fsa.Friction("1000*(1 + sin(2*pi*x/L))", parameters={"L": LENGTH})
    answers = [
        mean_surface_velocity("B", slab(500), 0.5, fsa.Velocity((0, 0))),
        mean_surface_velocity("D", slab(0), 0.1, friction),
    ]
    for answer, reference in zip(answers, (41.23, 56.915), strict=True):
        PETSc.Sys.Print(f"{answer.text('m/a')}; cubic Taylor–Hood on a fine mesh gives {reference}")
    return answers


if __name__ == "__main__":
    main()
