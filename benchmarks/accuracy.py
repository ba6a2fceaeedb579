"""Prints the figures of docs/results.md that neither the paper's experiments nor a test's output give."""

import firedrake as fd
import numpy as np
from netgen.geom2d import SplineGeometry

import firedrake_stokes_apost as fsa
import manufactured


def on_line(function: fd.Function, start: tuple[float, float], end: tuple[float, float]) -> np.ndarray:
    return fd.PointEvaluator(function.function_space().mesh(), np.linspace(start, end, 101)).evaluate(function)


def buoyant_square() -> float:
    """The stream function at the centre."""
    solution = fsa.solve(fsa.StokesProblem(force=(0, "x")), fd.UnitSquareMesh(16, 16), 3)
    return on_line(fsa.stream_function(solution), (0.5, 0.5), (0.5, 0.6))[0]


def cavity() -> tuple[float, float, float]:
    """The stream function's extremes, in the main vortex and in the two corner eddies."""
    lines = (1 - np.cos(np.linspace(0, np.pi, 33))) / 2
    problem = fsa.StokesProblem(boundary={4: fsa.Velocity((1, 0))})
    psi = fsa.stream_function(fsa.solve(problem, fd.TensorRectangleMesh(lines, lines), 3))
    left = on_line(psi, (0.03, 0.03), (0.045, 0.045))
    right = on_line(psi, (0.97, 0.03), (0.955, 0.045))
    return on_line(psi, (0.5, 0.75), (0.5, 0.78)).min(), left.max(), right.max()


def cylinder() -> np.ndarray:
    """The drag and the lift."""
    geometry = SplineGeometry()
    geometry.AddRectangle((-15, -2), (15, 2), bcs=("wall", "end", "wall", "end"))
    geometry.AddCircle((0, 0), 1, leftdomain=0, rightdomain=1, bc="cylinder", maxh=0.1)
    problem = fsa.StokesProblem(boundary={"end": fsa.Velocity(("1.5*(1 - y^2/4)", 0))})
    history = fsa.adapt(problem, fd.Mesh(geometry.GenerateMesh(maxh=1)), theta=0.5, max_dofs=60_000, verbose=False)
    return fsa.boundary_force(history.solution, "cylinder")


def main() -> None:
    print("buoyant square:", buoyant_square(), "\ncavity:", cavity(), "\ncylinder:", cylinder())
    for name, p in (("lshape", 1), ("lshape", 2), ("lshape", 3), ("corner3d", 1), ("corner3d", 2)):
        dofs = 30_000 if name == "lshape" else 100_000
        study = fsa.adaptive_study(manufactured.get(name), p, dofs, uniform=False, estimator="guaranteed")
        ratios = [row.effectivity for row in study.records if row.effectivity]
        rate = next(line for line in study.table().splitlines() if line.startswith("Rate"))
        print(f"guaranteed, {name}, p = {p}: {min(ratios):.3f} to {max(ratios):.3f}", rate)


if __name__ == "__main__":
    main()
